// A result's views: the order of its rows, its chart, and its columns after a replacement.
import assert from "node:assert/strict";
import { ORDERS, consoleTest, eventually } from "./harness.js";

/** For each type, values in ascending order that their text would put in another. */
const ASCENDING = {
  TIMESTAMP: [
    "to_timestamp_millis(-90000000000000)",
    "to_timestamp_millis(-80000000000000)",
    "TIMESTAMP '2020-01-01T10:00:00'",
    "TIMESTAMP '2020-01-01T10:00:00.5'",
    "TIMESTAMP '2020-01-01T10:00:00.500001'",
    "to_timestamp_millis(400000000000000)",
  ].map((time) => `arrow_cast(${time}, 'Timestamp(Microsecond, None)')`),
  DOUBLE: ["'-inf'", "-5", "1e-9", "1e300", "'inf'", "'NaN'", "NULL"].map((number) => `CAST(${number} AS DOUBLE)`),
  INTERVAL: ["-2 days", "9 seconds", "10 seconds", "3 hours", "1 month"].map((length) => `INTERVAL '${length}'`),
  "BIGINT[]": ["[9]", "[9, 1]", "[10]"],
};

consoleTest("a column sorts by value, whatever its text", {}, async (user) => {
  await user.visit("sql");
  for (const [type, values] of Object.entries(ASCENDING)) {
    const selects = values.map((value, place) => `SELECT ${place} AS place, ${value} AS v`);
    await user.write(`${selects.join(" UNION ALL ")} ORDER BY place DESC`);
    await user.click("Run once");
    await user.click(`v ${type}`);
    await eventually(async () => {
      const places = (await user.cells("Result")).map(([place]) => Number(place));
      assert.deepEqual(places, [...values.keys()], type);
    });
  }
});

const PAYMENTS = "CREATE STREAM payments (ts TIMESTAMP, amount BIGINT)";

/** Runs one batch for each payment, given as its time and its amount. */
async function pay(server, payments) {
  for (const [time, amount] of payments) {
    await server.sql(`INSERT INTO payments VALUES ('${time}', ${amount})`);
    await server.tick();
  }
}

async function readsPoint(user, end, expected) {
  const plot = user.region("Results").locator(".u-over");
  const { width } = await plot.boundingBox();
  await plot.hover({ position: { x: end === "first" ? 2 : width - 2, y: 50 } });
  await user.reads(user.page.locator(".readout"), expected);
}

consoleTest(
  "a chart sums the rows that share a time, and counts a repeated row once",
  { sql: PAYMENTS },
  async (user) => {
    await user.server.sql(`CREATE QUERY each AS SELECT ts, amount FROM payments;
    CREATE QUERY totals AS SELECT ts, sum(amount) AS amount FROM RUNNING(payments) GROUP BY ts;
    CREATE QUERY latest AS SELECT max(ts) AS ts, sum(amount) AS amount FROM RUNNING(payments)`);
    const ten = "2020-01-01T10:00:00";
    await pay(user.server, [
      [ten, 5],
      [ten, 7],
      [ten, 1],
      ["2020-01-01T11:00:00", 2],
    ]);
    const charts = [
      ["each", /share its time, over 4 batches/, 2],
      ["totals", /only the batch of 00:00:04 is drawn/, 2],
      ["latest", /only the latest batch that has its time/, 15],
    ];
    for (const [name, method, last] of charts) {
      await user.visit(`queries/${name}`);
      await user.page.getByRole("heading", { name, exact: true }).waitFor();
      await user.click("Chart");
      await user.sees(method);
      await readsPoint(user, "first", "2020-01-01 10:00:00amount13");
      await readsPoint(user, "last", `2020-01-01 11:00:00amount${last}`);
    }
  },
);

consoleTest("a running preview's chart is not summed over batches", { sql: PAYMENTS }, async (user) => {
  await user.visit("sql");
  await user.preview("SELECT ts, sum(amount) AS amount FROM RUNNING(payments) GROUP BY ts");
  await pay(user.server, [
    ["2020-01-01T10:00:00", 5],
    ["2020-01-01T10:00:00", 7],
    ["2020-01-01T11:00:00", 2],
  ]);
  await user.click("Chart");
  await user.sees(/only the batch of 00:00:03 is drawn/);
  await readsPoint(user, "first", "2020-01-01 10:00:00amount12");
  await readsPoint(user, "last", "2020-01-01 11:00:00amount2");
});

consoleTest("a chart over several days has their dates on its axis", { sql: PAYMENTS }, async (user) => {
  const { page, server } = user;
  await server.sql("CREATE QUERY each AS SELECT ts, amount FROM payments");
  await pay(server, [
    ["2020-01-01T10:00:00", 5],
    ["2020-01-03T10:00:00", 7],
  ]);
  // The axis is on a canvas, whose text can be read only as it is drawn.
  await page.addInitScript(() => {
    const { fillText } = CanvasRenderingContext2D.prototype;
    window.drawn = [];
    CanvasRenderingContext2D.prototype.fillText = function (text, ...place) {
      window.drawn.push(text);
      fillText.call(this, text, ...place);
    };
  });
  await user.visit("queries/each");
  await user.click("Chart");
  await eventually(async () => {
    const dates = await page.evaluate(() => window.drawn.filter((text) => text.startsWith("2020-")));
    assert.deepEqual([...new Set(dates)], ["2020-01-01", "2020-01-02", "2020-01-03"]);
  });
});

consoleTest("results from before a column was renamed keep their values", { sql: ORDERS }, async (user) => {
  const { server, page } = user;
  const headings = (name) => page.getByRole("table", { name }).locator("th span").allTextContents();
  await server.sql("CREATE QUERY each AS SELECT item, amount FROM orders; INSERT INTO orders VALUES ('tea', 3)");
  await server.tick(2);
  await user.visit("queries/each");
  await user.click("Edit");
  await user.run("CREATE OR REPLACE QUERY each AS SELECT item, amount AS price FROM orders");
  await user.sees("Ran 1 statement");
  await server.tick();
  await user.visit("queries/each");
  await user.sees("1 row at 00:00:01, and none since");
  await user.seesRows("Result", [["tea", "3"]]);
  assert.deepEqual(await headings("Result"), ["item", "amount"]);
  await user.sees("This result is from before the query's columns changed.");

  await server.sql("INSERT INTO orders VALUES ('jam', 5)");
  await server.tick();
  await user.seesRows("Result", [["jam", "5"]]);
  await user.click("History");
  await user.seesRows("History", [
    ["00:00:04", "jam", "5", ""],
    ["00:00:01", "tea", "", "3"],
  ]);
  assert.deepEqual(await headings("History"), ["Batch", "item", "price", "amount"]);
  await user.click("Chart");
  await user.sees("Leaves out 1 batch with other columns.");
});
