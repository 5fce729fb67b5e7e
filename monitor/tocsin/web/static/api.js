// Addresses, and asking the service.

const PATIENCE_SECONDS = 15;
const NO_ANSWER = 0;
// The service does not know under which prefix a proxy serves it, so the shell gives the way up.
const ROOT = new URL(document.currentScript.dataset.root, location.origin + location.pathname);

class Refusal extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

function url(path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  return `${ROOT.pathname}${path}${given.length ? `?${new URLSearchParams(given)}` : ""}`;
}

function parameter(name) {
  return new URLSearchParams(location.search).get(name);
}

/** This view's URL with some parameters changed. Paging starts over. */
function here(changes) {
  const present = Object.fromEntries(new URLSearchParams(location.search));
  return url(location.pathname.slice(ROOT.pathname.length), {
    ...present,
    after: null,
    ...changes,
  });
}

async function api(path, query) {
  const signal = AbortSignal.timeout(PATIENCE_SECONDS * 1000);
  const lost = () => Promise.reject(new Refusal("no answer", NO_ANSWER));
  const response = await fetch(location.origin + url(`api/${path}`, query), { signal }).catch(lost);
  if (response.ok) return response.json().catch(lost);
  const body = await response.json().catch(() => ({}));
  throw new Refusal(body.error ?? `it answers with status ${response.status}`, response.status);
}

const remembered = new Map();

/** As `api`, but asks again only once `version` has changed, or for a trace's missing bins. */
function cached(path, query, version) {
  const request = url(path, query);
  const entry = remembered.get(request) ?? {};
  remembered.set(request, entry);
  if (!entry.busy && entry.version !== version) {
    Object.assign(entry, { busy: true, version: undefined });
    entry.promise = api(path, query)
      .then((answer) => {
        if (!answer.trace?.pending) entry.version = version;
        return (entry.answer = answer);
      })
      .finally(() => (entry.busy = false));
  }
  return entry.promise;
}

/** As `cached`, but a slow answer is not waited for: the last one, if any, stands in for it. */
async function cachedSoon(path, query, version) {
  const promise = cached(path, query, version);
  const answer = await Promise.race([promise, new Promise((late) => setTimeout(late, 150))]);
  const last = remembered.get(url(path, query)).answer;
  if (!answer && !last) promise.then(refreshSoon, () => {});
  return answer ?? last;
}

/** The list called `name`, over all pages. */
async function everyPage(path, query, name) {
  const found = [];
  for (let after; after !== null;) {
    const page = await api(path, { ...query, after, limit: 1000 });
    found.push(...page[name]);
    after = page.next;
  }
  return found;
}
