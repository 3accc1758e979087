// The editor: completion, underlined errors, examples and scripts.
import assert from "node:assert/strict";
import { readdir } from "node:fs/promises";
import { ORDERS, consoleTest, eventually } from "./harness.js";

const NAMES = `${ORDERS}; CREATE STREAM "Odd name" ("Unit ""price""" DOUBLE, amperes INT);
  CREATE VIEW large AS SELECT amount AS largesse FROM orders`;

consoleTest("completes streams, views and columns, with quotes where needed", { sql: NAMES }, async (user) => {
  const complete = async (before, typed, option, after = "") => {
    await user.write(before + after);
    for (let left = after.length; left > 0; left--) await user.page.keyboard.press("ArrowLeft");
    await user.page.keyboard.type(typed);
    await user.reads(user.page.getByRole("option").first().locator(".cm-completionLabel"), option);
    const offered = await user.page.locator(".cm-completionLabel").allTextContents();
    await eventually(async () => {
      await user.editor.press("Tab");
      assert.notEqual(await user.text(), before + typed + after);
    });
    return offered;
  };
  await user.visit("sql");
  await user.sees("large");

  await complete("SELECT * FROM ", "ord", "orders");
  assert.equal(await user.text(), "SELECT * FROM orders");
  const offered = await complete("SELECT ", "am", "amount", " FROM orders");
  assert.ok(!offered.includes("amperes"), "a column of another stream is not offered");
  await complete("SELECT * FROM RUNNING(", "odd", "Odd name");
  assert.equal(await user.text(), 'SELECT * FROM RUNNING("Odd name"');
  await complete(`SELECT * FROM SLIDING("Odd name", '2s') o WHERE o`, ".un", 'Unit "price"');
  assert.match(await user.text(), /WHERE o\."Unit ""price"""$/);
  await complete("SELECT * FROM large WHERE ", "larges", "largesse");
  assert.equal(await user.text(), "SELECT * FROM large WHERE largesse");
  await complete("SELECT ", "timestampdi", "timestampdiff");
  assert.equal(await user.text(), "SELECT timestampdiff");
});

consoleTest("underlines a mistake while typing, and runs nothing", { sql: ORDERS }, async (user) => {
  const underline = user.page.locator(".cm-lintRange-error");
  await user.visit("sql");
  await user.write("CREATE STREAM other (a INT);\nSELECT '🌊🌊🌊🌊🌊🌊', amont, item FROM orders");
  await user.reads(underline, "amont");
  await user.editor.press("F8");
  await user.reads(user.page.locator(".cm-diagnostic"), /no column amont/);

  await user.write("CREATE STREAM other (a INT);\nSELECT amount FROM orders");
  await underline.waitFor({ state: "detached" });
  assert.deepEqual(await user.server.names("streams"), ["orders"]);
});

consoleTest("a mistake in a script's SELECT is placed, and applies nothing", {}, async (user) => {
  await user.visit("sql");
  await user.run("CREATE STREAM a (n INT);\n\n  SELECT m FROM a");
  await user.reads(user.page.getByRole("alert"), /no column m.*Line 3, column 10/);
  assert.deepEqual(await user.server.names("streams"), []);
});

consoleTest("a script runs once and previews its last SELECT; a selection runs alone", {}, async (user) => {
  await user.visit("sql");
  await user.preview(`CREATE STREAM "a;b" (t VARCHAR); /* ; /* ; */ ; */ INSERT INTO "a;b" VALUES ('x;y');
    SELECT t, ';' AS u FROM "a;b"; -- the end; really`);
  await user.sees("Ran 2 statements");
  await user.click("Tick");
  await user.seesRows("Result", [["x;y", ";"]]);

  await user.write(`DROP STREAM "a;b";\nDESCRIBE "a;b"`);
  await user.editor.press("Shift+Home");
  await user.click("Run selection");
  await user.seesRows("Result", [["t", "VARCHAR", "true"]]);
  assert.deepEqual(await user.server.names("streams"), ["a;b"]);
});

consoleTest("warns if a batch falls between a script and its preview", { sql: ORDERS }, async (user) => {
  await user.page.route("**/v1/previews", async (route) => {
    await user.server.tick();
    await route.continue();
  });
  await user.visit("sql");
  await user.preview("CREATE QUERY q AS SELECT * FROM orders; INSERT INTO orders VALUES ('tea', 3); SELECT * FROM q");
  await user.sees(/may lack the script's first rows/);
});

consoleTest("offers every example, says what each needs, and keeps the draft", {}, async (user) => {
  const folder = new URL("../../sql/", import.meta.url);
  const files = (await readdir(folder)).filter((file) => file.endsWith(".sql"));
  const example = (title) => user.page.getByRole("button", { name: new RegExp(`^${title}`, "i") });
  await user.visit("sql");
  await user.write("-- mine");
  for (const file of files) await example(file.replace(".sql", "").replaceAll("_", " ")).waitFor();
  await user.reads(example("Enrich"), /Reads sql\/data/);
  await user.reads(example("Word count"), /Reads a socket/);

  await example("Demo").click();
  await user.reads(user.editor, /CREATE STREAM demo_clicks/);
  await user.editor.press("ControlOrMeta+z");
  assert.equal(await user.text(), "-- mine");
  await user.page.reload();
  await user.reads(user.editor, "-- mine");

  await example("Failed logins").click();
  await user.click("Run");
  await user.sees("Live");
  await user.server.tick(3);
  await user.seesRows("Result", [
    ["admin", "6"],
    ["guest", "12"],
  ]);
});
