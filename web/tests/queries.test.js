// A query's page and the graph: figures, verdicts, and steering.
import assert from "node:assert/strict";
import { ORDERS, SALES, consoleTest, eventually } from "./harness.js";

const READINGS = `CREATE STREAM readings (ts TIMESTAMP, WATERMARK FOR ts AS ts - INTERVAL '5 seconds')
  WITH (max_time_jump = '1 hour');
  CREATE QUERY minutes AS SELECT window_start, count(*) AS n FROM TUMBLE(readings, ts, '1 minute') GROUP BY window_start`;

consoleTest("a query's page has its figures and its recent batches", { sql: READINGS }, async (user) => {
  const { server } = user;
  await server.sql("INSERT INTO readings VALUES ('2020-01-01T10:00:10'), ('2020-01-01T10:01:30')");
  await server.tick();
  await server.sql("INSERT INTO readings VALUES ('2020-01-01T10:00:20'), ('2021-01-01'), ('2020-01-01T10:01:30')");
  await server.tick();
  await user.visit("queries/minutes");

  await user.reads(user.figure("Watermark"), "10:01:25");
  await user.reads(user.figure("Late rows"), "1");
  await user.reads(user.figure("Rejected rows"), "1");

  await user.reads(user.figure("State in memory"), /^[1-9][\d.]* k?B$/);
  await user.reads(user.figure("Total delay"), "–");
  await user.seesRows("Result", [["2020-01-01T10:00:00Z", "1"]]);
  const batches = (await user.cells("Recent batches")).map((cells) => cells.slice(0, 3));
  assert.deepEqual(batches, [
    ["00:00:02", "2", "0"],
    ["00:00:01", "2", "1"],
  ]);
  await user.reads(user.region("Operators"), /Aggregate/);
});

const LARGE_TABLE = `
  CREATE STREAM ids (id BIGINT) WITH (connector = 'generator', rate = 5000, limit = 100000);
  CREATE TABLE texts (k BIGINT PRIMARY KEY, text VARCHAR);
  CREATE QUERY writer AS MERGE INTO texts USING ids ON k = id
    WHEN NOT MATCHED THEN INSERT VALUES (id, repeat('x', 200))`;

consoleTest(
  "state that outgrows memory shows what is in memory and what is stored",
  { sql: LARGE_TABLE, flags: ["--memory-limit", "16MB"] },
  async (user) => {
    await user.server.tick(21);
    // The table has 20 MB of text, and the cache has room for 8 MB.
    const inMemory = String.raw`(\d(\.\d+)? MB|[\d.]+ k?B)`;
    const stored = String.raw`[1-9]\d(\.\d+)? MB`;
    const seesBoth = (list) =>
      eventually(async () => {
        const [row] = await user.cells(list);
        assert.match(row.slice(-2).join("|"), new RegExp(`^${inMemory}\\|${stored}$`));
      });

    await user.visit();
    await user.sees(new RegExp(`^${inMemory} in memory, ${stored} stored$`));
    await seesBoth("Queries");
    await user.visit("queries/writer");
    await user.reads(user.figure("State in memory"), new RegExp(`^${inMemory}$`));
    await user.sees(new RegExp(`^${stored} stored$`));
    await user.sees("100,000 keys");
    await user.visit("tables");
    await seesBoth("Tables");
    await user.visit("tables/texts");
    await user.reads(user.figure("In memory"), new RegExp(`^${inMemory}$`));
    await user.reads(user.figure("Stored"), new RegExp(`^${stored}$`));
    await user.reads(user.region("Contents"), /xxx/);
  },
);

const CLICKS = "CREATE STREAM clicks (user_id BIGINT) WITH (connector = 'generator', rate = 100)";

consoleTest("the verdict says that a light query keeps up", { clock: "wall", sql: CLICKS }, async (user) => {
  await user.server.sql("CREATE QUERY light AS SELECT count(*) AS n FROM clicks");
  await user.visit("queries/light");
  await user.reads(user.region("Verdict"), /^Keeping up.* of its 1 s period/);
  for (const figure of ["Processing time", "Scheduling delay", "Total delay"]) {
    await user.reads(user.figure(figure), /^[\d.]+ m?s$/);
  }
  await user.page.getByRole("img", { name: "Total delay of the recent batches" }).waitFor();
});

consoleTest(
  "the verdict names the operator of a slow query",
  { clock: "wall", interval: "10ms", sql: CLICKS },
  async (user) => {
    await user.server.sql(`CREATE QUERY heavy AS
    SELECT max(sha512(repeat(n::VARCHAR, 5000000))) FROM (SELECT count(*) + 1000 AS n FROM clicks)`);
    await user.visit("queries/heavy");
    await user.reads(user.region("Verdict"), /^Not keeping up.*behind\.Most of the time goes to .*sha512/);
  },
);

consoleTest("a query is paused, resumed, edited and dropped", { sql: SALES }, async (user) => {
  const { server, page } = user;
  await server.sql("CREATE QUERY best WITH (remember = '1 hour') AS SELECT max(total) AS most FROM sales");
  await user.visit("queries/sales");
  await user.click("Pause");
  await user.reads(user.region("Verdict"), /^Paused/);
  assert.equal((await server.json("queries/sales")).state, "paused");
  await server.sql("INSERT INTO orders VALUES ('tea', 3)");
  await server.tick();
  await user.click("Resume");
  await user.seesRows("Result", [["tea", "3"]]);

  await page.getByRole("link", { name: "best" }).click();
  await page.getByRole("heading", { name: "best" }).waitFor();
  await user.click("Edit");
  await user.reads(user.editor, /^CREATE OR REPLACE QUERY best WITH \(remember = '1 hour'\)/);

  await user.visit("queries/sales");
  await user.click("Drop");
  await user.click("Cancel");
  await user.click("Drop");
  await user.click("Drop all 2");
  await user.sees("No queries yet");
  assert.deepEqual(await server.names("queries"), []);
});

const DEPENDENTS = `${SALES};
  CREATE VIEW large AS SELECT * FROM orders WHERE amount > 100;
  CREATE QUERY alerts AS SELECT * FROM large;
  CREATE QUERY "Best ""item""" AS SELECT max(total) AS most FROM sales;
  CREATE SINK sales FROM sales WITH (path = 'out');
  CREATE STREAM other (id BIGINT)`;

consoleTest(
  "a drop lists all that goes with it, and drops nothing that it did not list",
  { sql: DEPENDENTS },
  async (user) => {
    const { server, page } = user;
    const items = page.getByRole("list", { name: "Also dropped" }).getByRole("listitem");
    const lists = (expected) =>
      eventually(async () => assert.deepEqual((await items.allTextContents()).sort(), expected));
    const dependents = ['query Best "item"', "query alerts", "query sales", "sink sales", "view large"];
    await user.visit("streams/orders");
    await user.click("Drop");
    await lists(dependents);

    await server.sql("CREATE QUERY added AS SELECT * FROM alerts");
    await user.button("Drop all 6").dblclick({ delay: 150 });
    await user.sees("Nothing was dropped");
    await lists([...dependents, "query added"].sort());
    assert.equal((await server.names("queries")).length, 4);
    assert.deepEqual(await server.names("sinks"), ["sales"]);

    await user.click("Drop all 7");
    await user.sees("Dropped orders and 6 others");
    assert.deepEqual(await server.names("streams"), ["other"]);
    assert.deepEqual(await server.names("queries"), []);
  },
);

consoleTest("a failed query shows its error, and can skip the batch", { sql: ORDERS }, async (user) => {
  const { server } = user;
  await server.sql("CREATE QUERY ratio AS SELECT 6 / amount AS share FROM orders; INSERT INTO orders VALUES ('a', 0)");
  await server.tick();
  await server.sql("INSERT INTO orders VALUES ('b', 2)");
  await server.tick();
  await user.visit("queries/ratio");
  await user.reads(user.region("Verdict"), /^Failed at the batch of 00:00:01.*zero/i);
  await user.click("Skip batch");
  await user.click("Skip this batch");
  await user.seesRows("Result", [["3"]]);
});

const TIMES = `${ORDERS};
  CREATE QUERY times AS SELECT item, to_timestamp_millis(9000000000000000000 / amount) AS at FROM orders;
  CREATE SINK archive FROM times WITH (path = 'out')`;

// The query fails on an amount of 0, and the sink on the distant time that 1 gives.
const FAILURES = [
  { kind: "query", name: "times", route: "queries/times", amount: 0 },
  { kind: "sink", name: "archive", route: "sinks/archive", amount: 1 },
];

for (const { kind, name, route, amount } of FAILURES) {
  consoleTest(`a ${kind}'s skip names its batch and asks, and never skips another`, { sql: TIMES }, async (user) => {
    const { server, page } = user;
    const dialog = page.getByRole("dialog");
    const failsAt = (time) => eventually(async () => assert.equal((await server.json(route)).failed_at_ms, time));
    for (const rows of [2, 3, 4]) {
      await server.sql(`INSERT INTO orders SELECT 'tea', ${amount} FROM range(${rows})`);
      await server.tick();
    }
    await user.visit(route);
    await user.button("Skip batch").dblclick({ delay: 150 });
    await user.reads(dialog, /batch of 1970-01-01 00:00:01 UTC has 2 (input )?rows/);
    await failsAt(1000);
    await user.button("Skip this batch").dblclick({ delay: 150 });
    await dialog.waitFor({ state: "detached" });
    await failsAt(2000);

    await page.reload();
    await user.click("Skip rows");
    await user.reads(dialog, /00:00:02 UTC has 3 (input )?rows/);
    await server.sql(`ALTER ${kind} ${name} RESUME SKIP BATCH`);
    await failsAt(3000);
    await user.click("Skip the failing rows");
    await dialog.getByRole("alert").waitFor();
    await failsAt(3000);
  });
}

consoleTest("a query and a sink can skip just their bad rows, and show them", { sql: TIMES }, async (user) => {
  const { server } = user;
  await server.sql("INSERT INTO orders VALUES ('zero', 0), ('distant', 1), ('sound', 1000000000)");
  await server.tick();
  await user.visit("queries/times");
  await user.click("Skip rows");
  await user.click("Skip the failing rows");
  await user.reads(user.region("Rows that failed"), /"item":"zero".*by zero/);
  await user.visit("sinks/archive");
  await user.click("Skip rows");
  await user.click("Skip the failing rows");
  await user.reads(user.region("Rejected rows"), /"item":"distant"/);
});

const PIPELINE = `${SALES};
  CREATE TABLE latest (item VARCHAR PRIMARY KEY, amount BIGINT);
  CREATE QUERY track AS MERGE INTO latest l USING (SELECT * FROM orders LEFT ANTI JOIN latest USING (item)) o
    ON l.item = o.item WHEN NOT MATCHED THEN INSERT VALUES (o.item, o.amount);
  CREATE QUERY broken AS SELECT 1 / (o.amount - l.amount) FROM orders o JOIN latest l USING (item);
  CREATE QUERY slow AS SELECT query FROM system.batches WHERE processing_ms > 1000;
  CREATE SINK sales FROM sales WITH (connector = 'files', path = 'out/sales')`;

consoleTest("the graph follows the flow, with rates and errors", { sql: PIPELINE }, async (user) => {
  const graph = user.region("Graph");
  const node = (kind, name) => graph.locator(`.node.${kind}`, { has: user.page.getByText(name, { exact: true }) });
  // Rates are over ten seconds, so the input is steady for longer than that.
  for (let batch = 0; batch < 12; batch++) {
    await user.server.sql("INSERT INTO orders VALUES ('tea', 3), ('jam', 5)");
    await user.server.tick();
  }
  await user.visit();
  await user.reads(node("stream", "orders").locator("b"), "2 rows/s");
  await user.reads(node("table", "latest"), /2 rows/);
  await user.reads(node("query", "broken"), /Failed.*zero/i);
  await user.reads(user.page.getByRole("alert"), /1 needs attention.*broken/);
  assert.equal(await graph.locator(".edge").count(), 7);

  const chains = [
    [node("stream", "orders"), node("query", "sales"), node("sink", "sales")],
    [node("query", "track"), node("table", "latest"), node("query", "broken")],
    [node("stream", "system.batches"), node("query", "slow")],
  ];
  const boxes = await Promise.all(chains.map((chain) => Promise.all(chain.map((link) => link.boundingBox()))));
  for (const chain of boxes)
    chain.slice(1).forEach((box, index) => assert.ok(box.x > chain[index].x + chain[index].width));
  for (const [index, a] of boxes.flat().entries()) {
    for (const b of boxes.flat().slice(index + 1))
      assert.ok(Math.abs(a.x - b.x) >= a.width || Math.abs(a.y - b.y) >= a.height);
  }

  await node("sink", "sales").click();
  await user.reads(user.figure("Rows written"), "24");
  await user.visit("queries/sales");
  await user.reads(user.figure("Input rate"), "2 rows/s");
  await user.visit("tables/latest");
  await eventually(async () =>
    assert.deepEqual((await user.cells("Contents")).sort(), [
      ["jam", "5"],
      ["tea", "3"],
    ]),
  );
});

consoleTest("the graph cuts a name only when it has no room for it", { sql: ORDERS }, async (user) => {
  const long = "revenue_by_country_and_product_in_the_last_hour";
  await user.server.sql(`CREATE QUERY ${long} AS SELECT * FROM orders;
    CREATE SINK archive FROM ${long} WITH (path = 'out');
    CREATE STREAM payments_from_the_old_billing_system (id BIGINT)`);
  const names = user.region("Graph").locator(".node strong");
  const cutNames = () =>
    names.evaluateAll((all) =>
      all.filter((name) => name.scrollWidth > name.clientWidth).map((name) => name.textContent),
    );
  await user.visit();
  await user.region("Graph").getByText(long).waitFor();
  assert.deepEqual(await cutNames(), []);

  await user.page.setViewportSize({ width: 800, height: 800 });
  await eventually(async () => assert.deepEqual(await cutNames(), [long]));
  assert.ok(await user.page.locator(".graph").evaluate((graph) => graph.scrollWidth <= graph.clientWidth));
});
