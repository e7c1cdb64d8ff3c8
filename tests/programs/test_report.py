"""The report in headless Chromium."""

import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from conftest import run

JOIN = "FROM shops JOIN sales USING (shop)"
REVENUE = (
    f"EXPLAIN SHAPLEY (EXOGENOUS (shops)) SELECT city, SUM(amount) AS revenue {JOIN} GROUP BY city"
)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def visit(browser, folder):
    """Opens the report of a statement. At the end nothing else has been loaded or logged."""
    page, faults = browser.new_page(), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on(
        "request",
        lambda request: request.url.endswith("/report.html") or faults.append(request.url),
    )

    def visit(sql=None):
        if sql:
            run("-d", ".", "-c", sql, "-o", "report.html")
        page.goto((folder / "report.html").as_uri())
        return page

    yield visit
    page.close()
    assert faults == []


def lines(page, table):
    return [" ".join(text.split()) for text in page.locator(f"{table} tbody tr").all_inner_texts()]


def test_choosing_and_searching(visit):
    page = visit(REVENUE)
    expect(page.locator("#statement")).to_have_text(REVENUE)
    expect(page.locator("#answer h2")).to_have_text("city = Lima, revenue = 40")
    page.get_by_role("option", name="Oslo").click()
    assert lines(page, "#players") == [
        "shop=Harbour, amount=600 sales:1 600 75.0%",
        "shop=Station, amount=400 sales:3 400 50.0%",
        "shop=Harbour, amount=-200 sales:2 -200 -25.0%",
    ]
    assert lines(page, "#totals") == ["sales 800 100.0% 3 rows"]
    assert lines(page, ".rows")[0] == "1 Harbour kayak 600"
    first, _, refund = (bar.bounding_box() for bar in page.locator("#players .bar").all())
    assert refund["x"] + refund["width"] == pytest.approx(first["x"], abs=1)
    assert first["width"] == pytest.approx(3 * refund["width"], abs=1)

    page.get_by_role("searchbox").fill("LIM")
    expect(page.get_by_role("option")).to_have_text(["Lima · 40"])
    expect(page.locator("#answer h2")).to_contain_text("Lima")
    page.get_by_role("searchbox").fill("Quito")
    expect(page.locator("#answer")).to_have_text("No answer matches the search.")


def test_the_keyboard_reaches_the_plan_and_the_answers(visit):
    page = visit(f"EXPLAIN SHAPLEY SELECT DISTINCT city {JOIN}")
    for key in ["Tab", "Tab", "ArrowDown"]:
        page.keyboard.press(key)
    expect(page.get_by_role("option", selected=True)).to_have_text("Oslo")
    lineage = "any (all (sales:3, shops:2), all (shops:1, any (sales:1, sales:2)))"
    expect(page.locator("#lineage")).to_have_attribute("aria-label", lineage)
    # Past two tables of rows and the lineage into the method, and past its statement.
    for key in [*["Tab"] * 4, "Enter", "Tab", "Tab", "Enter"]:
        page.keyboard.press(key)
    expect(page.locator("#classification")).to_contain_text("is hierarchical")
    expect(page.get_by_text("Stretched")).to_be_visible()


def test_negation_is_drawn_and_sampled_values_have_error_bars(visit):
    absent = "NOT EXISTS (SELECT 1 FROM sales WHERE product = 'paddle')"
    page = visit(f"EXPLAIN SHAPLEY SELECT 1 FROM shops WHERE city = 'Lima' OR {absent}")
    expect(page.locator("#lineage .negated").first).to_contain_text("not sales:4")
    expect(page.locator(".error")).to_have_count(0)
    page = visit("EXPLAIN SHAPLEY (METHOD sample, TOLERANCE 0.1) SELECT AVG(amount) FROM sales")
    expect(page.locator("#players .error")).to_have_count(4)
    expect(page.locator("#verdict")).to_contain_text("Not exact")


@pytest.mark.parametrize(
    "start", ["EXPLAIN SHAPLEY", "EXPLAIN SHAPLEY (ENDOGENOUS (odd BY c))", ""]
)
def test_markup_stays_text(visit, start):
    markup = "</script></pre></td><!--<script><img src=x onerror=alert(1)>&amp;"
    Path("odd.csv").write_text(f"c,{markup}\n{markup},{markup}\n")
    page = visit(f'{start} SELECT "{markup}" FROM odd')
    expect(page.locator("img")).to_have_count(0)
    assert markup in page.locator("#statement").text_content()
    assert page.locator("main").inner_text().count(markup) >= 2


def test_dark_and_narrow(visit):
    page = visit(f"EXPLAIN SHAPLEY SELECT DISTINCT city || repeat('w', 90) {JOIN}")
    paper = "getComputedStyle(document.body).backgroundColor"
    light = page.evaluate(paper)
    page.emulate_media(color_scheme="dark")
    assert page.evaluate(paper) != light
    page.set_viewport_size({"width": 340, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 340


def test_many_answers_and_players_make_a_small_page_that_says_what_it_leaves_out(visit):
    table = "CREATE TABLE t AS SELECT value % 30000 AS g, md5(value::TEXT) AS x FROM range(150000);"
    page = visit(f"{table} EXPLAIN SHAPLEY SELECT DISTINCT g FROM t")
    assert Path("report.html").stat().st_size < 5 << 20
    assert page.get_by_role("option").count() <= 200
    page.get_by_role("searchbox").fill("29999")
    assert lines(page, "#players")[-1] == "2 others 0.4 40.0%"
    expect(page.locator("#answer")).to_contain_text("leaves out the 2 smaller rows")
    expect(page.locator("#answer")).to_contain_text("Some rows are left out")

    page = visit(f"{table} EXPLAIN SHAPLEY SELECT COUNT(*) FROM t")
    assert Path("report.html").stat().st_size < 50 << 10
    page.get_by_role("button", name="Show the leading 50").click()
    assert lines(page, "#players")[-1] == "149,950 others 149,950 100.0%"
    page = visit("EXPLAIN SHAPLEY SELECT value FROM range(50007), shops WHERE city = 'Lima'")
    expect(page.locator("#found")).to_contain_text("leaves out 7 more")


def test_no_answers(visit):
    page = visit("EXPLAIN SHAPLEY SELECT city FROM shops WHERE false")
    expect(page.locator("#verdict")).to_contain_text("no answers")


def test_a_waterfall_leads_from_before_to_after(visit):
    rows = [
        "6,kayak,a,600",
        "6,,a,100",
        "6,tent,b,300",
        "7,kayak,a,200",
        "7,,b,160",
        "7,tent,b,400",
    ]
    Path("t.csv").write_text("\n".join(["month,product,shop,amount", *rows]))
    change = "CHANGE (t FROM month = 6 TO month = 7 BY EACH (shop, product))"
    page = visit(f"EXPLAIN SHAPLEY ({change}) SELECT SUM(amount) FROM t")
    expect(page.get_by_role("tab")).to_have_text(["shop", "product"])
    page.get_by_role("tab", name="product").click()

    def figures():
        return [line.split()[:2] for line in lines(page, "#players")]

    steps = [["kayak", "-400"], ["tent", "+100"], ["(null)", "+60"]]
    assert figures() == [["before", "1,000"], *steps, ["after", "760"]]
    kayak, tent, null = (bar.bounding_box() for bar in page.locator("#players .bar").all())
    before, after = (mark.bounding_box()["x"] for mark in page.locator("#players .mark").all())
    unit = kayak["width"] / 400
    places = [before, tent["x"], null["x"], null["x"] + null["width"], after]
    assert [place - kayak["x"] for place in places] == pytest.approx(
        [length * unit for length in (400, 0, 100, 160, 160)], abs=3
    )
    page.get_by_role("tab", name="shop").click()
    assert figures() == [["before", "1,000"], ["a", "-500"], ["b", "+260"], ["after", "760"]]


def test_files_go_by_their_names(visit, folder):
    page = visit(f"EXPLAIN SHAPLEY SELECT SUM(amount) FROM '{folder}/sales.csv'")
    assert "sales.csv" in page.locator("#statement").text_content()
    assert folder.name not in Path("report.html").read_text()


def test_a_missing_row_and_other_provenance(visit):
    page = visit(
        "EXPLAIN SHAPLEY (MISSING (shop = 'Plaza')) SELECT shop FROM sales WHERE amount > 50"
    )
    expect(page.locator("#answer h2")).to_have_text("Why does no row meet shop = 'Plaza'?")
    row = '{"shop":"Plaza","product":"paddle","amount":40}'
    assert lines(page, "#players") == [f"amount > 50 1 100.0% stops {row}"]
    for start, shown in [
        ("SHAPLEY (ENDOGENOUS (sales PROBABILITY 0.5))", "expected Shapley values add up to 0.5"),
        ("SHAPLEY (POSSIBLE)", "returned = true"),
        ("PROBABILITY (ENDOGENOUS (sales PROBABILITY 0.25))", "has a probability of 25%"),
        ("LINEAGE (SEMIRING how)", "sales:4*shops:3"),
    ]:
        page = visit(f"EXPLAIN {start} SELECT city {JOIN} WHERE city = 'Lima'")
        expect(page.locator("main")).to_contain_text(shown)


def why(visit, *flags):
    run("generate", "example", "shop")
    metric = "SUM(orders) / SUM(visits) AS conversion"
    run("why", "shop/traffic.csv", "-m", metric, "--time", "day", "-o", "report.html", *flags)
    return visit()


def test_a_reader_gets_the_finding_first_and_the_method_folded(visit):
    page = why(visit, "--title", "Checkout <b>")
    start = " ".join(page.locator("body").inner_text().split())
    assert start.startswith("Checkout <b> conversion had a lasting fall from Tuesday 2026-02-24.")
    assert "points" in start and not any(
        word in start for word in ["player", "Shapley", "closed_form"]
    )
    plot, band = (page.locator(name).bounding_box() for name in (".field", ".band.after"))
    assert (band["x"] - plot["x"]) / plot["width"] == pytest.approx(50 / 84, abs=0.005)
    before, after = (step.bounding_box()["y"] for step in page.locator(".step").all())
    assert after > before + 30
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    page.emulate_media(media="print", color_scheme="dark")
    assert page.evaluate("getComputedStyle(document.body).color") == "rgb(0, 0, 0)"
    expect(page.locator("#series")).to_be_visible()
    expect(page.locator("#method")).to_be_hidden()


def test_a_reader_opens_a_segment_and_copies_its_condition_by_keyboard(visit):
    page = why(
        visit, "--by", "device", "--by", "country", "--by", "EXTRACT(DOW FROM day) IN (0, 6)"
    )
    page.context.grant_permissions(["clipboard-read"])
    for key in ["Tab", "Enter", "Tab", "Tab", "Enter"]:
        page.keyboard.press(key)
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    condition = page.evaluate("navigator.clipboard.readText()")
    count = run(
        "-t", "shop/traffic.csv", "-c", f"SELECT COUNT(*) AS n FROM traffic WHERE {condition}"
    )
    assert count.stdout == "n\n84\n"
    assert len(lines(page, "#segments details[open]")) == 2

    page.get_by_text("All other rows").click()
    rest = "#segments details:last-child"
    page.locator(f"{rest} select").select_option(label="device")
    assert sorted(line.split()[2] for line in lines(page, rest)) == [
        "'android'",
        "'desktop'",
        "'iphone'",
    ]


def test_a_reader_picks_another_period(visit):
    rows = [
        f"{month},{shop},{amount}"
        for month, amount in enumerate([5, 6, 20, 21, 19], 1)
        for shop in "ab"
    ]
    Path("t.csv").write_text("\n".join(["month,shop,amount", *rows]))
    page = visit(
        "EXPLAIN SHAPLEY (CHANGE (t OVER month BY shop)) SELECT SUM(amount) AS total FROM t"
    )
    expect(page.locator("#finding")).to_contain_text("total rose from 12 (month 2) to 40 (month 3)")
    page.get_by_label("Period").select_option(label="Month 5")
    expect(page.locator("#finding")).to_contain_text("total fell from 42 (month 4) to 38 (month 5)")
    plot = page.locator(".field")
    plot.click(position={"x": 0.3 * plot.bounding_box()["width"], "y": 20})
    expect(page.locator("#finding")).to_contain_text("from 10 (month 1) to 12 (month 2)")
