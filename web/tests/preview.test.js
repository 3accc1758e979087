// Live previews and results: what they show, what they leave behind, and what they download.
import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { ORDERS, SALES, consoleTest, eventually } from "./harness.js";

async function download(user, format) {
  const [file] = await Promise.all([user.page.waitForEvent("download"), user.click(format)]);
  return { name: file.suggestedFilename(), bytes: await readFile(await file.path()) };
}

consoleTest("one click on an empty server gives live rows, and another keeps them", { clock: "wall" }, async (user) => {
  await user.visit();
  await user.sees("Nothing is running yet");
  await user.click("Start with sample data");
  const clicks = async () => Number((await user.cells("Result"))[0][1]);
  const first = await eventually(clicks);
  await eventually(async () => assert.ok((await clicks()) > first));

  await user.click("Keep as query");
  await user.page.getByRole("heading", { name: "sample_clicks_query" }).waitFor();
  const [query] = await user.server.json("queries");
  assert.match(query.sql, /^SELECT country.*LIMIT 5$/s);
  await eventually(async () => assert.equal((await user.cells("Result")).length, 5));
});

consoleTest("a preview goes batch by batch, as a table, a history or a chart", { sql: ORDERS }, async (user) => {
  const { server, page } = user;
  await user.visit("sql");
  await user.preview("SELECT item, amount FROM orders ORDER BY item");
  await user.sees("Waiting for rows");
  await server.sql("INSERT INTO orders VALUES ('tea', 3)");
  await server.tick();
  await user.seesRows("Result", [["tea", "3"]]);
  await server.sql("INSERT INTO orders VALUES ('jam', 10), ('tea', 9)");
  await server.tick(2);
  await user.sees("2 rows at 00:00:02, and none since");
  await user.click("amount BIGINT");
  await user.seesRows("Result", [
    ["tea", "9"],
    ["jam", "10"],
  ]);

  await page.getByRole("slider", { name: "Batch" }).press("Home");
  await user.seesRows("Result", [["tea", "3"]]);
  await user.click("Follow");
  await user.click("History");
  await user.seesRows("History", [
    ["00:00:02", "jam", "10"],
    ["00:00:02", "tea", "9"],
    ["00:00:01", "tea", "3"],
  ]);

  await user.click("Chart");
  await user.reads(page.getByRole("list", { name: "Legend" }), "jamtea");
  await page.locator(".u-over").hover({ position: { x: 5, y: 50 } });
  await user.reads(page.locator(".readout"), "00:00:01jam–tea3");
  await page.getByLabel("By", { exact: true }).selectOption("item");
  await user.reads(page.getByRole("list", { name: "Bars" }), "jam10tea9");
});

consoleTest("a preview takes no waiting input and leaves nothing behind", { sql: ORDERS }, async (user) => {
  const { server, page } = user;
  await server.sql("INSERT INTO orders VALUES ('tea', 3)");
  await user.visit("sql");
  for (const leave of [() => user.click("Stop"), () => page.getByRole("link", { name: "Overview" }).click()]) {
    await user.preview("SELECT item, amount FROM orders CROSS JOIN range(1001)");
    await server.tick();
    await user.sees(/^1,001 rows at/);
    assert.deepEqual((await user.cells("Result"))[0], ["tea", "3"]);
    // Only a batch that is cut short on screen is fetched from the preview, which gives its address away.
    const [request] = await Promise.all([page.waitForRequest(/previews\/.+\/result/), download(user, "CSV")]);
    assert.equal((await fetch(request.url())).status, 200);
    await leave();
    await eventually(async () => assert.equal((await fetch(request.url())).status, 404));
  }
  assert.deepEqual(await server.names("queries"), []);

  await server.sql("CREATE QUERY later AS SELECT * FROM orders");
  await server.tick();
  assert.deepEqual((await server.json("queries/later/result")).rows, [{ item: "tea", amount: 3 }]);
});

consoleTest("a preview counts waiting rows once when a query takes them later", { sql: ORDERS }, async (user) => {
  const { server } = user;
  await user.visit("sql");
  await user.preview("SELECT count(*) AS n FROM RUNNING(orders)");
  await server.sql("INSERT INTO orders VALUES ('tea', 3), ('jam', 5)");
  await server.tick();
  await user.seesRows("Result", [["2"]]);

  await server.sql("CREATE QUERY first AS SELECT count(*) AS n FROM RUNNING(orders)");
  await server.tick();
  await user.sees("1 row at 00:00:02");
  assert.deepEqual(await user.cells("Result"), [["2"]]);
  await server.sql("INSERT INTO orders VALUES ('tea', 1)");
  await server.tick();
  await user.seesRows("Result", [["3"]]);
  assert.deepEqual((await server.json("queries/first/result")).rows, [{ n: 3 }]);
});

consoleTest("a preview that fails says why, and keeps its rows on show", { sql: ORDERS }, async (user) => {
  await user.visit("sql");
  await user.preview("SELECT 6 / amount AS share FROM orders");
  await user.server.sql("INSERT INTO orders VALUES ('tea', 3)");
  await user.server.tick();
  await user.server.sql("INSERT INTO orders VALUES ('tea', 0)");
  await user.server.tick();
  await user.reads(user.page.getByRole("alert"), /zero/i);
  await user.seesRows("Result", [["2"]]);
});

consoleTest("downloads hold every row of a preview, a query and a one-off result", { sql: SALES }, async (user) => {
  await user.visit("sql");
  await user.preview("SELECT amount FROM orders ORDER BY amount");
  await user.server.sql("INSERT INTO orders SELECT 'tea', i FROM range(1500) AS t(i)");
  await user.server.tick();
  await user.click("Next page");
  await user.sees("101–200 of the first 1,000 of 1,500 rows");
  const numbers = Array.from({ length: 1500 }, (_, index) => `${index}\n`).join("");
  assert.equal(String((await download(user, "CSV")).bytes), `amount\n${numbers}`);

  await user.write("INSERT INTO orders VALUES ('jam', 1); SELECT total FROM sales");
  await user.click("Run once");
  await user.seesRows("Result", [["1124250"]]);
  assert.equal(String((await download(user, "CSV")).bytes), "total\n1124250\n");
  assert.equal((await user.server.json("streams/orders")).waiting_rows, 1, "a download repeats no INSERT");

  await user.visit("queries/sales");
  await user.seesRows("Result", [["tea", "1124250"]]);
  const { name, bytes } = await download(user, "Parquet");
  assert.equal(name, "sales-1000.parquet");
  await user.server.sql("CREATE STREAM back (item VARCHAR, total BIGINT)");
  await user.server.json("streams/back", { method: "POST", body: bytes });
  assert.deepEqual(await user.server.sql("SELECT * FROM back"), [{ item: "tea", total: 1124250 }]);
});

consoleTest("previews in many tabs leave every tab usable, and the oldest say why they stopped", {}, async (user) => {
  const { server } = user;
  await user.visit("sql");
  await user.preview(`${ORDERS}; INSERT INTO orders VALUES ('tea', 3); SELECT count(*) AS n FROM RUNNING(orders)`);
  const tabs = [user];
  while (tabs.length < 7) {
    const tab = await user.openTab("sql");
    await tab.preview("SELECT count(*) AS n FROM RUNNING(orders)");
    tabs.push(tab);
  }
  await user.click("Tick");
  for (const tab of tabs.slice(0, 3)) await tab.sees(/Another tab needed its connection/);
  for (const tab of tabs.slice(3)) await tab.seesRows("Result", [["1"]]);

  // A closed tab makes room, so no other has to give way.
  await tabs.pop().page.close({ runBeforeUnload: true });
  await user.click("Preview again");
  await user.sees("Live");
  await server.sql("INSERT INTO orders VALUES ('jam', 5)");
  await server.tick();
  for (const tab of [user, ...tabs.slice(3)]) await tab.seesRows("Result", [["2"]]);

  await tabs[1].preview("SELECT 1; SELECT 2; SELECT 3; SELECT 4");
  for (const tab of [user, ...tabs.slice(3)]) await tab.sees("The preview has stopped");
});

consoleTest("a tab that the browser freezes gives its preview up", { sql: ORDERS }, async (user) => {
  await user.visit("sql");
  await user.preview("SELECT * FROM orders");
  await user.page.evaluate(() => document.dispatchEvent(new Event("freeze")));
  await user.sees(/The browser put this tab to sleep/);
  await eventually(async () => assert.equal((await user.server.fetch("previews/1/result")).status, 404));
});
