"""A headless Chromium that asks for nothing of its own accord."""

import json
import shutil

CHROMIUM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
ARGUMENTS = [
    "--headless=new",
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def start():
    """Both programs are named, so that Selenium does not go looking for its own."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    for argument in ARGUMENTS:
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(DRIVER))


def visit(driver, path, width=1100, height=1400, scripts=True):
    size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    driver.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": not scripts})
    driver.get(path.as_uri())


def requests(driver):
    """The addresses asked for since the last call, but for those of data in the page itself."""
    events = (json.loads(entry["message"])["message"] for entry in driver.get_log("performance"))
    sent = (x["params"]["request"] for x in events if x["method"] == "Network.requestWillBeSent")
    return [each["url"] for each in sent if not each["url"].startswith("data:")]
