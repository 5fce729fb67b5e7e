"""Take the manual's pictures of the page, from the demo."""

import tempfile
from pathlib import Path

from tests.servers.browser import Tab, chromium
from tests.web.test_page import DemoProcess

IMAGES = Path(__file__).parents[1] / "docs" / "images"
WINDOW = {"width": 1100, "height": 905}

if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        DemoProcess(Path(folder)) as demo,
        chromium() as browser,
        Tab(browser, WINDOW) as tab,
    ):
        address = f"http://{demo.address}/"
        page = tab.open(address)
        page.screenshot(path=IMAGES / "overview.png")
        incidents = page.request.get(f"{address}api/incidents").json()["incidents"]
        shown = next(at for at in incidents if at["members"] and at["explanation"])
        tab.open(f"{address}incidents/{shown['id']}").wait_for_selector("tocsin-chart canvas")
        page.screenshot(path=IMAGES / "incident.png")
