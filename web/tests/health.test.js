// Whether things keep up and need attention: the pages, the lists, the overview and the graph must agree.
import assert from "node:assert/strict";
import { ORDERS, consoleTest, eventually } from "./harness.js";

const attention = (user) => user.page.locator(".notice", { hasText: /needs? attention/ });

const node = (user, name) => user.region("Graph").locator(".node", { has: user.page.getByText(name, { exact: true }) });

/** Waits until the row of `name` in a list matches, with its cells joined by bars. */
function readsRow(user, list, name, expected) {
  return eventually(async () => {
    const row = (await user.cells(list)).find(([first]) => first === name);
    assert.match(row.join(" | "), expected);
  });
}

const generator = (rate) => `CREATE STREAM clicks (user_id BIGINT) WITH (connector = 'generator', rate = ${rate})`;

consoleTest("a sliding query's rate and load cover its whole period", { sql: generator(100) }, async (user) => {
  const { page, server } = user;
  await server.sql("CREATE QUERY recent AS SELECT count(*) AS n FROM SLIDING(clicks, '1 minute', '5 seconds')");
  for (let batch = 0; batch < 22; batch++) await server.tick();
  await user.visit("queries/recent");
  await user.reads(user.figure("Input rate"), "100 rows/s");
  const plot = page.getByRole("img", { name: "Input rate of the recent batches" }).locator(".u-over");
  await plot.hover({ position: { x: 2, y: 20 } });
  await user.reads(page.locator(".readout"), "00:00:05Input100 rows/s");
  await plot.hover({ position: { x: (await plot.boundingBox()).width - 2, y: 20 } });
  await user.reads(page.locator(".readout"), "00:00:20Input100 rows/s");
  await user.reads(user.region("Verdict"), /^Keeping up.* of its 5 s period/);
  await user.reads(page.getByRole("group", { name: "Processing time" }), /of a 5 s period/);
  await user.visit("queries");
  await readsRow(user, "Queries", "recent", /Running \| 100 rows\/s/);
  await page.getByTitle("of a period of 5 s").waitFor();
});

// A batch takes at most a sixteenth of the memory limit, which is about 40,000 generated rows.
const SMALL_BATCHES = { flags: ["--memory-limit", "64MB"], sql: generator(100_000) };

consoleTest("a query under backpressure is behind its source, in every view", SMALL_BATCHES, async (user) => {
  await user.server.sql("CREATE QUERY counts AS SELECT count(*) AS n FROM clicks");
  for (let batch = 0; batch < 6; batch++) await user.server.tick();
  await user.visit("queries/counts");
  await user.reads(user.region("Verdict"), /^Not keeping up.*source of clicks.*ahead by [1-9][\d,]* rows.*as large as/);
  await user.reads(user.figure("Lag"), /^[1-9][\d,]* rows$/);
  await user.visit("streams/clicks");
  await user.reads(user.figure("Source lag"), /^[1-9][\d,]* rows$/);
  await user.visit("streams");
  await readsRow(user, "Streams", "clicks", /Backpressured.*\| [1-9][\d,]* rows \|/);
  await user.visit();
  await user.reads(attention(user), /clicks.*rows behind its source.*counts Falls behind clicks/);
  await user.reads(node(user, "counts"), /Falling behind/);
  await user.reads(user.page.getByRole("group", { name: "Longest lag" }), /in the source of clicks/);
  await readsRow(user, "Queries", "counts", /Falling behind.*\| [1-9][\d,]* rows \|/);
});

consoleTest(
  "a slow query on a generator does not keep up, though backpressure keeps its own lag short",
  { clock: "wall", interval: "100ms", sql: generator(200_000) },
  async (user) => {
    await user.server.sql("CREATE QUERY hashes AS SELECT max(sha512(user_id::VARCHAR)) FROM clicks");
    await user.visit("queries/hashes");
    await user.reads(user.region("Verdict"), /^Not keeping up.*clicks.*ahead by [1-9].*Backpressure limits.*Most of/);
    await user.reads(user.figure("Lag"), /^[1-9][\d,.]*M? rows$/);
    await user.visit();
    await user.reads(attention(user), /clicks.*behind its source.*hashes Falls behind clicks/);
    await readsRow(user, "Queries", "hashes", /Falling behind/);
  },
);

consoleTest(
  "a fast query behind a slow one names it, and is not blamed",
  { clock: "wall", interval: "10ms" },
  async (user) => {
    await user.server.sql(`${ORDERS};
    CREATE QUERY heavy AS
      SELECT max(sha512(repeat(n::VARCHAR, 5000000))) AS h FROM (SELECT count(*) + 1000 AS n FROM orders);
    CREATE QUERY light AS SELECT count(*) AS n FROM heavy`);
    await user.visit("queries/light");
    await user.reads(user.region("Verdict"), /^Slowed by heavy(?!.*Most of the time)/);
    await user.visit();
    await user.reads(node(user, "light"), /Slowed by heavy/);
    await readsRow(user, "Queries", "heavy", /Falling behind/);
  },
);

consoleTest(
  "a batch that runs for many periods shows before it ends",
  { clock: "wall", interval: "100ms", sql: ORDERS },
  async (user) => {
    await user.server.sql("CREATE QUERY hashes AS SELECT max(sha512(repeat(item, amount))) FROM orders");
    await user.visit("queries/hashes");
    await user.reads(user.region("Verdict"), /^Keeping up/);
    await user.server.sql("INSERT INTO orders SELECT 'tea', 5000 FROM range(1000000)");
    await user.reads(user.region("Verdict"), /^Not keeping upThe batch of [\d:.]+ has been running for [\d.]+ s/);
    await user.reads(user.page.getByRole("group", { name: "Processing time" }), /\d s so far, of a 100 ms period/);
    await user.visit("queries");
    await readsRow(user, "Queries", "hashes", /Falling behind.*\d s so far/);
  },
);

consoleTest("a sink behind a failed query waits, and has that query's lag", { sql: ORDERS }, async (user) => {
  const { server } = user;
  await server.sql(`CREATE QUERY ratio AS SELECT 6 / amount AS share FROM orders;
    CREATE SINK archive FROM ratio WITH (path = 'out')`);
  await server.tick();
  await server.sql("INSERT INTO orders VALUES ('a', 0)");
  await server.tick(5);
  await user.visit("sinks/archive");
  await user.reads(user.figure("Lag"), "5 s");
  await user.sees("Waits for ratio");
  await user.visit("sinks");
  await readsRow(user, "Sinks", "archive", /Waiting.*\| 5 s/);
  await user.visit();
  await user.reads(node(user, "archive"), /Waiting.*Waits for ratio/);

  // A stream comes first in the catalog, but a failure is graver than its rejected row.
  await server.json("streams/orders?lenient=true", { method: "POST", body: "item,amount\nb,many\n" });
  await server.tick();
  await user.reads(attention(user), /^3 need attentionratio .*orders .*archive /);
});

const timed = (name, options = "") =>
  `CREATE STREAM ${name} (ts TIMESTAMP, WATERMARK FOR ts AS ts - INTERVAL '5 seconds') ${options}`;
const minutes = (name, input) =>
  `CREATE QUERY ${name} AS SELECT window_start, count(*) AS n FROM TUMBLE(${input}, ts, '1 minute') GROUP BY window_start`;

consoleTest("an open window says what it waits for, and warns once its stream is silent", {}, async (user) => {
  const { server } = user;
  await server.sql(`${timed("east")}; ${minutes("minutes", "east")};
    ${timed("west", "WITH (idle_timeout = '10 seconds')")}; ${minutes("timely", "west")};
    INSERT INTO east VALUES ('2020-01-01T10:00:10'); INSERT INTO west VALUES ('2020-01-01T10:00:10')`);
  await server.tick();
  await user.visit("queries/minutes");
  const verdict = user.region("Verdict");
  await user.reads(
    verdict,
    /^Keeping up.*1 open window.*reaches 2020-01-01 10:01:00 UTC\. It is at 2020-01-01 10:00:05/,
  );
  await user.sees("A window gives its rows when it closes.");
  await user.reads(verdict, /The stream east sets the watermark.*needs a row at 2020-01-01 10:01:05 UTC/);

  await server.tick(40);
  await user.reads(verdict, /^The watermark is stuck.*no row for 40 s.*Later rows.*idle_timeout.*ignore_idle_after/s);
  await user.visit();
  await user.reads(attention(user), /^1 needs attentionminutes .*the stream east has had no row for 40 s$/);
  await readsRow(user, "Queries", "minutes", /Watermark stuck/);

  await server.sql("INSERT INTO east VALUES ('2020-01-01T10:01:05')");
  await server.tick();
  await attention(user).waitFor({ state: "detached" });
});

consoleTest("a union names the stream that has never had a row", {}, async (user) => {
  await user.server.sql(`${timed("east")}; ${timed("west")};
    CREATE VIEW everywhere AS SELECT ts FROM east UNION ALL SELECT ts FROM west; ${minutes("minutes", "everywhere")};
    INSERT INTO east VALUES ('2020-01-01T10:00:10'), ('2020-01-01T10:05:00')`);
  await user.server.tick();
  await user.visit("queries/minutes");
  await user.reads(user.region("Verdict"), /^The watermark is stuck.*The stream west .* has never had a row/s);
});

consoleTest("a missing folder and rejected rows need attention", { sql: ORDERS }, async (user) => {
  const { server } = user;
  await server.sql(`CREATE STREAM inbox (id BIGINT) WITH (connector = 'files', path = 'missing/');
    CREATE QUERY ids AS SELECT * FROM inbox;
    CREATE QUERY times WITH (on_error = 'reject') AS SELECT to_timestamp_millis(9000000000000000000 / amount) AS at FROM orders;
    CREATE SINK archive FROM times WITH (path = 'out', on_error = 'reject')`);
  await server.json("streams/orders?lenient=true", { method: "POST", body: "item,amount\na,0\nb,0\nc,1\nd,many\n" });
  await server.tick();
  await user.visit();
  await user.reads(
    attention(user),
    /^4 need attentioninbox .*missing.*orders 1 row.*times 2 rows.*archive 1 row rejected$/,
  );
  assert.equal(await user.region("Graph").locator(".node.warn").count(), 4);
  await readsRow(user, "Queries", "times", /Rejected rows/);
  await user.visit("queries/times");
  await user.sees("2 rows rejected");
});
