// CSV and Parquet files hold what is on show, and say so if they lack part of it.
import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { ORDERS, consoleTest } from "./harness.js";

async function download(user, format = "CSV") {
  const [file] = await Promise.all([user.page.waitForEvent("download"), user.click(format)]);
  const bytes = await readFile(await file.path());
  return { name: file.suggestedFilename(), bytes, lines: String(bytes).trimEnd().split("\n") };
}

/** Runs one batch of this many orders. */
async function order(server, item, rows) {
  await server.sql(`INSERT INTO orders SELECT '${item}', i FROM range(${rows}) AS t(i)`);
  await server.tick();
}

consoleTest(
  "a preview saves its held batch and its history, even once it has stopped",
  { sql: ORDERS },
  async (user) => {
    await user.visit("sql");
    await user.preview("SELECT * FROM orders");
    await order(user.server, "tea", 1);
    await user.click("Hold");
    await order(user.server, "jam", 1);
    const held = await download(user);
    assert.equal(held.name, "preview-1000.csv");
    assert.deepEqual(held.lines, ["item,amount", "tea,0"]);

    await user.click("Follow");
    await user.seesRows("Result", [["jam", "0"]]);
    await user.click("Stop");
    assert.deepEqual((await download(user)).lines, ["item,amount", "jam,0"]);
    await user.click("History");
    assert.deepEqual((await download(user)).lines, [
      "_batch_time,item,amount",
      "1970-01-01T00:00:02Z,jam,0",
      "1970-01-01T00:00:01Z,tea,0",
    ]);
  },
);

consoleTest("a one-off result is saved as shown, with every digit, and is not run again", {}, async (user) => {
  const { server } = user;
  await user.visit("sql");
  await user.write(`SELECT uuid() AS id, 9223372036854775807 AS n, '-inf'::DOUBLE AS low,
    '1234567890123456789012345678.0123456780'::DECIMAL(38, 10) AS d`);
  await user.click("Run once");
  await user.sees("Ran once");
  const shown = await user.cells("Result");
  const [id, n, , d] = (await download(user)).lines[1].split(",");
  assert.deepEqual([id, n, d], shown[0].toSpliced(2, 1));

  await server.sql("CREATE STREAM back (id VARCHAR, n BIGINT, low DOUBLE, d DECIMAL(38, 10))");
  await server.json("streams/back", { method: "POST", body: (await download(user, "Parquet")).bytes });
  await user.visit("streams/back");
  await user.seesRows("Recent rows", shown);
});

consoleTest(
  "a held batch that is cut short is saved whole while the query remembers it",
  { sql: ORDERS },
  async (user) => {
    const { server } = user;
    await server.sql("CREATE QUERY each WITH (remember = '5 seconds') AS SELECT * FROM orders");
    await order(server, "tea", 6000);
    await user.visit("queries/each");
    await user.sees(/the first 1,000 of 6,000 rows/);
    await user.click("Hold");
    await order(server, "jam", 1);
    const whole = await download(user);
    assert.equal(whole.name, "each-1000.csv");
    assert.equal(whole.lines.filter((line) => line.startsWith("tea,")).length, 6000);

    await server.tick(30);
    const part = await download(user);
    assert.equal(part.name, "each-1000-partial.csv");
    assert.equal(part.lines.filter((line) => line.startsWith("tea,")).length, 1000);
    await user.sees(/^Saved only the first 1,000 of 6,000 rows/);
  },
);

consoleTest("a preview that has moved on saves the rows on show, and says so", { sql: ORDERS }, async (user) => {
  await user.visit("sql");
  await user.preview("SELECT * FROM orders");
  await order(user.server, "tea", 1500);
  await user.click("Hold");
  await order(user.server, "jam", 1);
  const { lines } = await download(user);
  assert.equal(lines.filter((line) => line.startsWith("tea,")).length, 1000);
  await user.sees(/^Saved only the first 1,000 of 1,500 rows/);

  await user.click("History");
  assert.equal((await download(user)).name, "preview-history-partial.csv");
  await user.sees(/^Saved only 1,000 of 1,500 rows, because the history/);
});
