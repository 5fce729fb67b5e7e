// Numbers, spans and times as people read them. Times are seconds since 1970.

const MINUTE = 60;
const HOUR = 3600;
const DAY = 86400;
const YEAR = 365 * DAY;

function number(value, digits = 3) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e15)) return value.toExponential(1);
  const whole = Number.isInteger(value) || size >= 10 ** (digits - 1);
  const precision = whole ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits };
  return value.toLocaleString("en-US", precision);
}

function counted(value, noun) {
  return `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
}

function span(seconds) {
  const units = [
    ["year", YEAR],
    ["day", DAY],
    ["h", HOUR],
    ["min", MINUTE],
  ];
  const fits = ([, size]) => seconds >= 2 * size || seconds === size;
  const [name, size] = units.find(fits) ?? ["s", 1];
  const amount = Math.max(seconds, 0) / size;
  const rounded = size === HOUR && amount < 10 ? Math.round(10 * amount) / 10 : Math.round(amount);
  return size >= DAY ? counted(rounded, name) : `${number(rounded)} ${name}`;
}

/** A span after "per" or "every". */
function period(seconds) {
  return (
    { [MINUTE]: "minute", [HOUR]: "hour", [DAY]: "day", [7 * DAY]: "week" }[seconds] ??
    span(seconds)
  );
}

function sentence(text) {
  return `${text[0].toUpperCase()}${text.slice(1)}.`;
}

function seconds(stamp) {
  return stamp == null ? null : Date.parse(stamp) / 1000;
}

/** Shows times in a `zone`, or as a file counts them: in steps of `size` from an `origin`. */
class Clock {
  static #formats = new Map();

  constructor({ zone, origin = 0, size = 1, name, precision = MINUTE }) {
    Object.assign(this, { origin, size, precision, zone: zone && Clock.#known(zone) });
    this.name = name ?? this.zone;
  }

  static #known(zone) {
    try {
      Clock.#format(zone);
      return zone;
    } catch {
      return "UTC"; // The browser's list of zones can be older than the service's.
    }
  }

  static #format(timeZone) {
    if (!Clock.#formats.has(timeZone)) {
      const style = { timeZone, dateStyle: "short", timeStyle: "medium" };
      Clock.#formats.set(timeZone, new Intl.DateTimeFormat("sv-SE", style));
    }
    return Clock.#formats.get(timeZone);
  }

  position(time) {
    return time == null ? null : (time - this.origin) / this.size;
  }

  show(time) {
    if (time == null) return "–";
    if (!this.zone) return String(Number(this.position(time).toPrecision(7)));
    const text = Clock.#format(this.zone).format(time * 1000);
    if (this.precision % DAY === 0 && text.endsWith("00:00:00")) return text.slice(0, -9);
    return this.precision % MINUTE ? text : text.slice(0, -3);
  }

  /** The text, with its RFC 3339 stamps shown as other times are. */
  within(text) {
    return text.replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, (stamp) => this.show(seconds(stamp)));
  }

  /** With the name of the zone or unit. */
  full(time) {
    return this.zone ? `${this.show(time)} ${this.name}` : `${this.name} ${this.show(time)}`;
  }
}
