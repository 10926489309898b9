"""Firefox and WebKit as Debian packages them, driven by Selenium. Playwright cannot."""

import os
import shutil
import subprocess
import warnings
from contextlib import ExitStack, contextmanager, suppress

import pytest
from selenium import webdriver
from selenium.common import exceptions
from selenium.webdriver.common.by import By

from .processes import wait_until

_NOT_READY = (
    exceptions.ElementClickInterceptedException,
    exceptions.ElementNotInteractableException,
    exceptions.NoSuchElementException,
    exceptions.StaleElementReferenceException,
)
_NOTE_ERRORS = """
window.scriptErrors = [];
addEventListener("error", ({ message }) => scriptErrors.push(message));
addEventListener("unhandledrejection", ({ reason }) => scriptErrors.push(String(reason)));
"""


class DrivenPage:
    """Each step waits until it can be done. `driver` is Selenium's own."""

    def __init__(self, driver):
        self.driver = driver

    def open(self, url, *, width=1280, height=800):
        self.driver.set_window_size(width, height)
        self.driver.get(url)
        self.driver.execute_script(_NOTE_ERRORS)

    def see(self, selector, text=""):
        """The first element on show that holds the text."""
        return self._with(selector, text, lambda _: None)

    def click(self, selector, text=""):
        self._with(selector, text, lambda element: element.click())

    def type(self, *keys):
        """Into whatever has the focus."""
        self.driver.switch_to.active_element.send_keys(*keys)

    def script_errors(self):
        """Since the page was opened."""
        return self.driver.execute_script("return window.scriptErrors ?? []")

    def _with(self, selector, text, act):
        def attempt():
            with suppress(*_NOT_READY):
                for element in self.driver.find_elements(By.CSS_SELECTOR, selector):
                    if element.is_displayed() and text in element.get_property("textContent"):
                        act(element)
                        return element
            return None

        return wait_until(attempt)


def _program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


@contextmanager
def firefox():
    options = webdriver.FirefoxOptions()
    options.binary_location = shutil.which("firefox-esr") or _program("firefox")
    options.add_argument("-headless")
    with webdriver.Firefox(options, webdriver.FirefoxService(_program("geckodriver"))) as driver:
        yield DrivenPage(driver)


@contextmanager
def webkit():
    """WebKitGTK has no headless mode, so it gets a virtual screen."""
    driver_path = _program("WebKitWebDriver")
    command = [_program("Xvfb"), "-displayfd", "1", "-screen", "0", "1400x1000x24"]
    with ExitStack() as stack:
        screen = stack.enter_context(
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        )
        stack.callback(screen.terminate)
        environment = os.environ | {"DISPLAY": f":{screen.stdout.readline().strip()}"}
        service = webdriver.WebKitGTKService(driver_path, env=environment)
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # its own
            driver = stack.enter_context(webdriver.WebKitGTK(service=service))
        yield DrivenPage(driver)
