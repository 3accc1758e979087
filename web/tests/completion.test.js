// Completion while typing key by key: which keys take one, and which names are on offer.
import assert from "node:assert/strict";
import { ORDERS, consoleTest, eventually } from "./harness.js";

const SCRIPT = `CREATE STREAM visits (page VARCHAR, seconds INT);
CREATE VIEW slow AS
SELECT page, seconds AS s
FROM visits
WHERE seconds > 1;
WITH recent AS (
SELECT o.item, count(*) AS n
FROM SLIDING(orders, '1 minute') o
GROUP BY item
)
SELECT item, n
FROM recent r
JOIN slow v
ON v.page = r.item
ORDER BY n
DESC`;

const labels = (user) => user.page.locator(".cm-completionLabel").allTextContents();

/** Types a key at a time, and lets the list open after each, as it does for a person. */
async function type(user, text) {
  for (const key of text) {
    await user.page.keyboard.type(key);
    await user.page.evaluate(() => new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve))));
  }
}

async function offers(user, first) {
  await eventually(async () => assert.equal((await labels(user))[0], first));
}

consoleTest("a script that is typed key by key comes out as it was typed", { sql: ORDERS }, async (user) => {
  await user.visit("sql");
  await user.editor.waitFor();
  let linesWithList = 0;
  for (const line of SCRIPT.split("\n")) {
    await type(user, line);
    if ((await labels(user)).length > 0) linesWithList++;
    await type(user, "\n");
  }
  assert.equal(await user.text(), `${SCRIPT}\n`);
  assert.ok(linesWithList >= 8, `Enter met an open list on only ${linesWithList} lines`);
  await user.click("Run");
  await user.sees("Live");
});

consoleTest("Tab completes in a window's arguments, and Enter after an arrow key", { sql: ORDERS }, async (user) => {
  const { keyboard } = user.page;
  const tab = async (typed, first) => {
    await type(user, typed);
    await offers(user, first);
    await keyboard.press("Tab");
  };
  await user.visit("sql");
  await user.editor.waitFor();
  await tab("SELECT * FROM slid", "SLIDING");
  await tab("ord", "orders");
  await keyboard.press("Tab");
  await type(user, "5s");
  await keyboard.press("Tab");
  await tab(" o, runn", "RUNNING");
  await tab("orders", "orders");
  await type(user, " p WHERE o.");
  await offers(user, "amount");
  await keyboard.press("ArrowDown");
  await keyboard.press("ArrowDown");
  await keyboard.press("Enter");
  assert.equal(await user.text(), "SELECT * FROM SLIDING(orders, '5s') o, RUNNING(orders) p WHERE o.item");
});

consoleTest("offers aliases, CTEs and what the script has created so far", { sql: ORDERS }, async (user) => {
  const created = `CREATE STREAM IF NOT EXISTS taps
      (page VARCHAR, cost DECIMAL(9, 2), ts TIMESTAMP, WATERMARK FOR ts AS ts);
    CREATE TABLE tally (page VARCHAR, hits BIGINT, PRIMARY KEY (page));
    CREATE VIEW cheap AS SELECT t.page, cost * 2 AS doubled, cost + 1, min(ts) earliest FROM taps t;
    CREATE QUERY joined WITH (remember = '1h') AS SELECT c.*, hits FROM cheap c JOIN tally USING (page);
    CREATE QUERY merged AS MERGE INTO tally a USING taps b ON a.page = b.page WHEN MATCHED THEN DELETE;
    CREATE FUNCTION zigzag(x INT) RETURNS INT RETURN x;
    ALTER STREAM orders ADD COLUMN shop VARCHAR;\n`;
  // The bar is the cursor, and the key before it is pressed.
  const cases = {
    "SELECT o.| FROM orders o": ["amount", "item", "shop"],
    "SELECT * FROM taps, SLIDING(RUNNING(orders), INTERVAL '1' MINUTE) AS source WHERE source.|": [
      "amount",
      "item",
      "shop",
    ],
    "SELECT w.| FROM TUMBLE(taps, ts, '1m') w": ["cost", "page", "ts", "window_end", "window_start"],
    "SELECT tally.| FROM tally": ["hits", "page"],
    "SELECT j.| FROM joined j": ["doubled", "earliest", "hits", "page"],
    "SELECT m.| FROM merged m": ["_op", "hits", "page"],
    "SELECT s.| FROM CHANGES((SELECT item AS what FROM orders)) s": ["_op", "what"],
    "WITH a AS (SELECT cost AS paid FROM taps), b AS (SELECT * FROM a) SELECT x.| FROM b x": ["paid"],
    "WITH a (one, two) AS (SELECT 1, 2) SELECT a.| FROM a": ["one", "two"],
    "SELECT o.hits FROM tally o UNION SELECT o.| FROM cheap o": ["doubled", "earliest", "page"],
    "SELECT * FROM tally o WHERE EXISTS (SELECT 1 FROM taps WHERE page = o.|)": ["hits", "page"],
    "SELECT sum(amount) AS takings FROM orders ORDER BY taki|": ["takings"],
    "SELECT * FROM orders basket WHERE baske|": ["basket"],
    "WITH latest_ones AS (SELECT 1) SELECT * FROM latest_|": ["latest_ones"],
    "SELECT * FROM SLIDING(chea|, '1m')": ["cheap"],
    "SELECT zigz|": ["zigzag"],
    "DROP TABLE tally; CREATE VIEW tall AS SELECT 1; SELECT * FROM tal|; CREATE VIEW talc AS SELECT 1": ["tall"],
  };
  await user.visit("sql");
  await user.editor.waitFor();
  for (const [sql, expected] of Object.entries(cases)) {
    const [before, after] = sql.split("|");
    await user.write(created + before.slice(0, -1) + after);
    for (let left = after.length; left > 0; left--) await user.page.keyboard.press("ArrowLeft");
    await type(user, before.at(-1));
    await eventually(async () => assert.deepEqual((await labels(user)).sort(), expected, sql));
  }
});
