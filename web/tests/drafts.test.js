// Typed SQL: what is kept as a query, and how it outlasts examples, other tabs and a closed tab.
import assert from "node:assert/strict";
import { ORDERS, SALES, consoleTest, eventually } from "./harness.js";

const holds = (user, sql) => eventually(async () => assert.equal(await user.text(), sql));

async function listsDrafts(user, expected) {
  await user.click("Drafts");
  const excerpts = user.page.getByRole("list", { name: "Drafts" }).locator(".excerpt");
  await eventually(async () => assert.deepEqual(await excerpts.allTextContents(), expected));
}

consoleTest("SQL that was edited must run again before it is kept", { sql: ORDERS }, async (user) => {
  await user.visit("sql");
  await user.preview("SELECT item FROM orders");
  await user.editor.press("End");
  await user.page.keyboard.insertText(" WHERE amount > 1");
  await user.sees("The SQL has changed. Run it before you keep it.");
  assert.ok(await user.button("Keep as query").isDisabled());
  await user.page.getByLabel("Query name").press("Enter");

  await user.click("Run");
  await user.editor.press("End");
  await user.page.keyboard.insertText("; -- Neither this nor another statement changes it.\nSELECT 1");
  await user.click("Keep as query");
  await user.region("Verdict").waitFor();
  const kept = (await user.server.json("queries")).map(({ sql }) => sql);
  assert.deepEqual(kept, ["SELECT item FROM orders WHERE amount > 1"]);
});

consoleTest("typed SQL that an example, Edit or a paste replaces can be had back", { sql: SALES }, async (user) => {
  await user.visit("sql");
  await user.write("SELECT 'first'");
  await user.click("Examples");
  for (const name of [/^Demo/, /^Score/]) await user.page.getByRole("button", { name }).click();
  await user.reads(user.editor, /score_tickets/);
  await user.click("Bring it back");
  await holds(user, "SELECT 'first'");

  await user.write("SELECT 'second'");
  await user.write("SELECT 'third'");
  await user.visit("queries/sales");
  await user.page.reload();
  await user.click("Edit");
  await user.button("Bring it back").waitFor();
  await user.page.reload();
  await user.reads(user.editor, /^CREATE OR REPLACE QUERY sales/);
  await listsDrafts(user, ["SELECT 'third'", "SELECT 'second'", "SELECT 'first'"]);
  await user.page.getByRole("button", { name: /'second'/ }).click();
  await holds(user, "SELECT 'second'");

  await user.button("Delete the draft").first().click();
  await user.click("Delete");
  await listsDrafts(user, ["SELECT 'second'", "SELECT 'first'"]);
});

consoleTest("each tab has its own draft, which outlasts a reload and the tab", {}, async (user) => {
  const append = async (tab, text) => {
    await tab.editor.press("End");
    await tab.page.keyboard.insertText(text);
  };
  await user.visit("sql");
  await user.write("SELECT 1");
  await user.page.reload();
  await append(user, "0");

  const second = await user.openTab("sql");
  await holds(second, "SELECT 10");
  await append(second, " + 2");
  // As a duplicated tab does, a pop-up starts with a copy of its opener's storage.
  const [popup] = await Promise.all([
    user.page.waitForEvent("popup"),
    user.page.evaluate(() => void open(location.href)),
  ]);
  await append({ page: popup, editor: popup.getByRole("textbox", { name: "SQL" }) }, " + 3");
  await append(user, " + 4");
  await second.page.reload();
  await holds(second, "SELECT 10 + 2");

  for (const page of [user.page, second.page, popup]) await page.close();
  const later = await user.openTab("sql");
  await holds(later, "SELECT 10 + 4");
  await listsDrafts(later, ["SELECT 10 + 4", "SELECT 10 + 3", "SELECT 10 + 2"]);
});

consoleTest("takes over an earlier release's draft, and says when the browser saves none", {}, async (user) => {
  await user.visit();
  await user.page.evaluate(() => localStorage.setItem("tidemill.draft", "SELECT 'old'"));
  await user.page.reload();
  await user.visit("sql");
  await holds(user, "SELECT 'old'");

  await user.page.evaluate(() => {
    let filler = "";
    for (let size = 1 << 23; size >= 1; size >>= 1) {
      try {
        localStorage.setItem("filler", filler + "x".repeat(size));
        filler += "x".repeat(size);
      } catch {
        // A smaller piece may still fit.
      }
    }
  });
  await user.write("SELECT 'new'");
  await user.sees(/your SQL is not saved/);
  await listsDrafts(user, ["SELECT 'new'", "SELECT 'old'"]);
});
