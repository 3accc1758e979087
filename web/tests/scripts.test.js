// Scripts with several results, and the examples, which must give what `tidemill run` prints for their files.
import assert from "node:assert/strict";
import { cp, readFile, readdir } from "node:fs/promises";
import { join } from "node:path";
import { ORDERS, consoleTest, eventually } from "./harness.js";

const DATA = join(import.meta.dirname, "..", "..", "sql", "data");
const PRICES = "CREATE TABLE prices (item VARCHAR PRIMARY KEY, cents INT); INSERT INTO prices VALUES ('tea', 3)";

/** How many batches an example takes to reach what its file prints, where that is not ten. */
const BATCHES = { connected_components: 4, enrich: 1, linear_regression: 20, logistic_regression: 30, score: 1 };

function tables(user) {
  return user.page
    .getByRole("table", { name: "Result", exact: true })
    .evaluateAll((all) =>
      all.map(({ tBodies }) => [...tBodies[0].rows].map(({ cells }) => [...cells].map((cell) => cell.textContent))),
    );
}

const seesTables = (user, expected) => eventually(async () => assert.deepEqual(await tables(user), expected));

/** The console and the command line space and quote lists differently, and spell times and whole floats differently. */
function plain(cell) {
  return cell
    .trim()
    .replace(/[\s"]|\.0$/g, "")
    .replace(/(?<=\d)T(?=\d)|(?<=\d)Z/g, "");
}

async function printedTables(name) {
  const text = await readFile(join(DATA, `${name}.expected`), "utf8");
  const bodies = text.split(/^\+.*\n/m).filter((_, index) => index % 3 === 2);
  return bodies.map((body) =>
    body
      .trim()
      .split("\n")
      .map((line) => line.split("|").slice(1, -1).map(plain)),
  );
}

async function openExample(user, name) {
  await user.click("Examples");
  await user.page.getByRole("button", { name: new RegExp(`^${name.replaceAll("_", " ")}`, "i") }).click();
  await user.reads(user.editor, new RegExp(`CREATE STREAM ${name}_`));
}

async function allLive(user, count) {
  await eventually(async () => assert.equal(await user.page.getByText("Live", { exact: true }).count(), count));
}

consoleTest("every example gives its results twice, beside the others and the user's own", {}, async (user) => {
  const { server } = user;
  await cp(DATA, join(server.folder, "sql", "data"), { recursive: true });
  await server.sql(`${ORDERS}; CREATE STREAM clicks (mine INT); INSERT INTO clicks VALUES (7)`);
  const files = (await readdir(DATA)).filter((file) => file.endsWith(".expected"));
  const names = ["demo", ...files.map((file) => file.replace(".expected", ""))];
  await user.visit("sql");
  for (const [round, order] of [names, names.toReversed()].entries()) {
    for (const name of order) {
      await openExample(user, name);
      await user.click("Run");
      if (round > 0) await user.click("Drop and run");
      await user.page
        .getByRole("link", { name: new RegExp(`^${name}_`) })
        .first()
        .waitFor();
      if (name === "demo") {
        await server.tick(2);
        assert.equal((await server.json("queries/demo_top_pages/result")).rows.length, 5);
        await server.sql("ALTER QUERY demo_top_pages PAUSE");
        continue;
      }
      const expected = await printedTables(name);
      // The end of its input closes the last window of `tidemill run`, and a server's input has no end.
      if (name === "event_time") expected[0].pop();
      await allLive(user, expected.length);
      await server.tick(BATCHES[name] ?? 10);
      await eventually(async () => {
        const shown = (await tables(user)).map((rows) => rows.map((row) => row.map(plain)));
        assert.deepEqual(shown, expected, `${name}, run ${round + 1}`);
      });
    }
  }
  assert.deepEqual(await server.sql("SELECT * FROM clicks"), [{ mine: 7 }]);
});

consoleTest("an example drops nothing without asking, and nothing that it did not list", {}, async (user) => {
  const { server, page } = user;
  await server.sql(`CREATE STREAM sessions_clicks (mine INT); CREATE QUERY own AS SELECT * FROM sessions_clicks`);
  await user.visit("sql");
  await openExample(user, "sessions");
  await user.click("Run");
  await user.reads(page.getByRole("list", { name: "To be dropped" }), "stream sessions_clicks");
  await user.click("Cancel");
  await user.click("Run");
  await user.click("Drop and run");
  await user.reads(page.getByRole("alert"), /used by the query own.*Nothing was dropped/);
  assert.deepEqual(await server.names("queries"), ["own"]);

  await server.sql("DROP QUERY own");
  await user.editor.press("ControlOrMeta+End");
  await page.keyboard.insertText("SELECT nothing FROM sessions_ended");
  await user.click("Run");
  await user.click("Drop and run");
  await user.reads(page.getByRole("alert"), /no column nothing.*Line 25, column 8/);
  assert.equal((await server.json("streams/sessions_clicks")).columns[0].name, "mine");
});

consoleTest("every read of a script shows its result, live or once", { sql: `${ORDERS}; ${PRICES}` }, async (user) => {
  await user.visit("sql");
  await user.write(`SELECT cents FROM prices;
    UPDATE prices SET cents = cents + 1;
    SHOW VIEWS;
    CREATE VIEW dear AS SELECT cents FROM prices;
    SELECT * FROM dear;
    SELECT count(*) FROM RUNNING(orders)`);
  await user.button("Run").dblclick();
  await allLive(user, 2);
  await user.server.sql("INSERT INTO orders VALUES ('tea', 1)");
  await user.server.tick();
  const views = [["dear", "CREATE VIEW dear AS SELECT cents FROM prices"]];
  await seesTables(user, [[["3"]], views, [["4"]], [["1"]]]);
  await user.sees(/^Line 3: A script's changes take effect together/);
  await user.click("Run once");
  await seesTables(user, [[["4"]], views, [["5"]], [["1"]]]);

  await user.run("SELECT 1; SELECT 2; SELECT 3; SELECT 4; SELECT 5; SELECT 6; SELECT 7");
  await seesTables(
    user,
    [1, 2, 3, 4, 5, 6, 7].map((n) => [[String(n)]]),
  );
  await allLive(user, 4);
  await user.sees(/only a script's last 4 SELECTs are previewed/);
});

consoleTest("a mistake anywhere in a script applies none of it", { sql: `${ORDERS}; ${PRICES}` }, async (user) => {
  const mistakes = [
    ["Run", "SELECT 1 / (cents - 3) FROM prices;\nCREATE STREAM a (n INT)", /zero.*Line 1/],
    ["Run", "CREATE STREAM a (n INT);\nSELECT m FROM a;\nSELECT n FROM a", /no column m.*Line 2, column 8/],
    [
      "Run",
      "CREATE STREAM a (n INT);\nSELECT n FROM a;\nINSERT INTO prices VALUES ('tea', 1); SELECT 1",
      /tea.*Line 3/,
    ],
    ["Run", "CREATE STREAM a (n INT);\nSELECT * FROM a, SLIDING(orders, '2s', '2s');\nSELECT 1", /same period.*Line 2/],
    ["Run once", "CREATE STREAM a (n INT);\n\n\nSELECT 1 / (cents - 3) FROM prices;\nSELECT 1", /zero.*Line 4/],
  ];
  await user.visit("sql");
  for (const [button, sql, message] of mistakes) {
    await user.write(sql);
    await user.click(button);
    await user.reads(user.page.getByRole("alert"), message);
    assert.deepEqual(await user.server.names("streams"), ["orders"], sql);
  }
});
