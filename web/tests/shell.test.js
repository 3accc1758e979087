// The console as a whole: tokens, the keyboard, themes, narrow windows, empty states and restarts.
import assert from "node:assert/strict";
import { ORDERS, SALES, consoleTest, eventually } from "./harness.js";

async function signIn(user, token) {
  await user.page.getByLabel("Token", { exact: true }).fill(token);
  await user.page.keyboard.press("Enter");
}

consoleTest(
  "asks for the token, and sends it only as a header",
  { token: "open-sesame", sql: ORDERS },
  async (user) => {
    const { page } = user;
    const urls = [];
    page.on("request", (request) => urls.push(request.url()));
    await user.visit("sql");
    await signIn(user, "wrong 🔑");
    await user.sees("The server refused that token");
    await signIn(user, "open-sesame");
    await user.preview("SELECT count(*) AS n FROM orders");
    await user.click("Tick");
    await user.seesRows("Result", [["0"]]);
    await Promise.all([page.waitForEvent("download"), user.click("CSV")]);

    await page.reload();
    await user.click("Forget the token");
    await user.sees("This server needs a token");
    assert.ok(!urls.join().includes("sesame"));
    assert.ok(!(await page.evaluate(() => JSON.stringify([localStorage, sessionStorage]))).includes("sesame"));
  },
);

consoleTest(
  "a read-only token is offered no changes",
  { token: "admin", readToken: "reader", sql: SALES },
  async (user) => {
    await user.visit("queries/sales");
    await signIn(user, "reader");
    await user.sees("Read only");
    await user.region("Verdict").waitFor();
    for (const name of ["Pause", "Drop", "Tick"]) assert.equal(await user.button(name).count(), 0);
    await user.visit("sql");
    await user.run("DROP QUERY sales");
    await user.reads(user.page.getByRole("alert"), /read/i);
    assert.deepEqual(await user.server.names("queries"), ["sales"]);
  },
);

consoleTest("forgetting the token signs every tab out", { token: "open-sesame", sql: ORDERS }, async (user) => {
  await user.visit();
  await signIn(user, "open-sesame");
  const previewing = await user.openTab("sql");
  await signIn(previewing, "open-sesame");
  await previewing.preview("SELECT * FROM orders");
  const away = await user.openTab();
  await signIn(away, "open-sesame");
  await away.region("Graph").waitFor();
  await away.page.goto("about:blank");

  await user.click("Forget the token");
  await eventually(async () => assert.equal((await user.server.fetch("previews/1/result")).status, 404));
  await away.visit();
  for (const tab of [user, previewing, away]) {
    await tab.sees("This server needs a token");
    assert.ok(!(await tab.page.evaluate(() => JSON.stringify([localStorage, sessionStorage]))).includes("sesame"));
  }

  await signIn(away, "open-sesame");
  await away.region("Graph").waitFor();
  await away.page.reload();
  await away.region("Graph").waitFor();
});

consoleTest(
  "an ingest token is refused with the reason, and another can be entered",
  { token: "admin", flags: ["--ingest-token", "sender"] },
  async (user) => {
    await user.visit();
    await signIn(user, "sender");
    await user.reads(user.page.getByRole("alert"), /can only send rows.*needs the admin token/);
    await user.page.reload();
    await user.reads(user.page.getByRole("alert"), /can only send rows/);
    await signIn(user, "admin");
    await user.sees("Nothing is running yet");
  },
);

consoleTest("a query is written, kept, found and dropped by keyboard alone", { sql: ORDERS }, async (user) => {
  const { page } = user;
  const { keyboard } = page;
  const tabTo = async (target) => {
    await target.waitFor();
    for (let presses = 0; !(await target.evaluate((element) => element === document.activeElement)); presses++) {
      assert.ok(presses < 40, "Tab reaches it");
      await keyboard.press("Tab");
    }
  };
  await user.visit();
  await tabTo(page.getByRole("link", { name: "Editor" }));
  await keyboard.press("Enter");
  await user.editor.waitFor();
  await keyboard.type("SELECT item FROM orders;");
  await keyboard.press("ControlOrMeta+Enter");
  await tabTo(page.getByLabel("Query name"));
  await keyboard.type("items\n");
  await user.region("Verdict").waitFor();

  for (const name of ["orders", "items"]) {
    await keyboard.press("ControlOrMeta+k");
    await page.getByRole("combobox").waitFor();
    await keyboard.type(name.slice(0, 4));
    await user.reads(page.getByRole("option", { selected: true }), new RegExp(`^${name}`));
    await keyboard.press("Enter");
    await page.getByRole("heading", { name }).waitFor();
  }
  await tabTo(user.button("Drop"));
  await keyboard.press("Enter");
  await page.getByRole("dialog").waitFor();
  await keyboard.press("Escape");
  await page.getByRole("dialog").waitFor({ state: "detached" });
  await keyboard.press("Enter");
  await tabTo(page.getByRole("dialog").getByRole("button", { name: "Drop" }));
  await keyboard.press("Enter");
  await user.sees("No queries yet");
});

consoleTest("follows the system's theme until one is chosen", { browser: { colorScheme: "dark" } }, async (user) => {
  const isDark = (expected) =>
    eventually(async () => {
      const { backgroundColor, color } = await user.page.evaluate(() => {
        const { backgroundColor, color } = getComputedStyle(document.body);
        return { backgroundColor, color };
      });
      const dim = (colour) => Number(/\d+/.exec(colour)[0]) < 128;
      assert.deepEqual([dim(backgroundColor), dim(color)], [expected, !expected]);
    });
  await user.visit();
  await isDark(true);
  await user.page.emulateMedia({ colorScheme: "light" });
  await isDark(false);
  await user.click("Dark theme");
  await user.page.reload();
  await user.button("Light theme").waitFor();
  await isDark(true);
});

consoleTest(
  "no page is wider than a phone",
  { sql: SALES, browser: { viewport: { width: 360, height: 700 } } },
  async (user) => {
    const long = "a_very_long_name_".repeat(4);
    await user.server.sql(`CREATE SINK ${long} FROM sales WITH (connector = 'console');
    INSERT INTO orders VALUES (repeat('x', 300), 1)`);
    await user.server.tick();
    const pages = {
      "": "Graph",
      sql: "Editor",
      "queries/sales": "Recent batches",
      "streams/orders": "Recent rows",
      [`sinks/${long}`]: "Definition",
    };
    for (const [hash, region] of Object.entries(pages)) {
      await user.visit(hash);
      await user.region(region).waitFor();
      const overflow = await user.page.evaluate(() => {
        const boxes = [document.documentElement, ...document.querySelectorAll("nav, .graph, .bar")];
        return boxes.filter((box) => box.scrollWidth > box.clientWidth).map((box) => box.className || box.tagName);
      });
      assert.deepEqual(overflow, [], `#/${hash}`);
    }
  },
);

consoleTest("an empty page says what to do next", {}, async (user) => {
  await user.visit("queries/gone");
  await user.sees("There is no query named gone");
  for (const section of ["queries", "tables", "sinks", "streams"]) {
    await user.visit(section);
    await user.sees(`No ${section} yet`);
  }
  await user.click("New stream");
  await user.sees("Write a SELECT and watch it run");
  await user.click("Run");
  await user.page.getByRole("link", { name: "events" }).click();
  await user.sees(/^curl '.*\/v1\/streams\/events'/);
});

consoleTest("a preview and a query's page go on after a restart", { sql: SALES }, async (user) => {
  const { server, page } = user;
  const restart = async (signal) => {
    await server.stop(signal);
    await user.sees(/The server does not answer/);
    await server.launch();
    await page.getByRole("alert").waitFor({ state: "detached" });
  };
  const sell = async (amount) => {
    await server.sql(`INSERT INTO orders VALUES ('tea', ${amount})`);
    await server.tick();
  };
  await user.visit("sql");
  await user.preview("SELECT amount FROM orders");
  for (const [signal, amount] of [
    ["SIGTERM", 1],
    ["SIGKILL", 2],
  ]) {
    await restart(signal);
    await user.sees("Live");
    await sell(amount);
    await user.seesRows("Result", [[String(amount)]]);
  }

  await user.visit("queries/sales");
  await user.seesRows("Result", [["tea", "3"]]);
  await restart("SIGKILL");
  await sell(4);
  await user.seesRows("Result", [["tea", "7"]]);
});
