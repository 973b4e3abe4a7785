import subprocess
import sys

from streams import wait_until

from gridtwin.cli._page import open_browser

ADDRESS = "http://127.0.0.1:8050"


def test_the_page_opens_in_the_users_browser(monkeypatch, tmp_path):
    program, opened = tmp_path / "browser", tmp_path / "opened"
    program.write_text(f'#!/bin/sh\necho "$1" > {opened}.part && mv {opened}.part {opened}\n')
    program.chmod(0o755)
    monkeypatch.setenv("BROWSER", str(program))
    open_browser(ADDRESS)
    wait_until(opened.exists)
    assert opened.read_text().strip() == ADDRESS


def test_a_terminal_with_no_screen_gets_no_browser(monkeypatch):
    started = []
    for name in ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(subprocess, "Popen", lambda command, **_: started.append(command))
    open_browser(ADDRESS)
    assert started == []
    monkeypatch.setenv("DISPLAY", ":0")
    open_browser(ADDRESS)
    assert [command[-1] for command in started] == [ADDRESS]
