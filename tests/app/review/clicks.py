"""What a person does on the page, in steps that several tests take."""

from playwright.sync_api import expect

expect.set_options(timeout=30_000)


def open_group(page, number):
    page.locator("nav").get_by_text("Groups").click()
    page.locator(f'.group[data-number="{number}"] a').click()
    page.locator(".member").first.wait_for()


def select(page, count):
    """Click the first member and Shift-click a later one, and return their rows."""
    page.locator(".member").first.click()
    page.locator(".member").nth(count - 1).click(modifiers=["Shift"])
    chosen = page.locator(".member:has(:checked)").all()
    assert len(chosen) == count
    return [int(member.get_attribute("data-row")) for member in chosen]


def said(page, text):
    expect(page.locator("#toast")).to_contain_text(text)
    expect(page.locator("main")).to_have_attribute("aria-busy", "false")


def download(page, name, folder):
    page.locator("nav").get_by_text("Export").click()
    with page.expect_download() as started:
        page.get_by_role("button", name=name).click()
    started.value.save_as(folder / started.value.suggested_filename)
    return folder / name
