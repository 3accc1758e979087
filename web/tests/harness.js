// Gives each test a server and a page in Chromium. Every test also fails on an uncaught error, a breach of the
// content security policy, or a request that leaves the server's origin.
import assert from "node:assert/strict";
import { join } from "node:path";
import { after, test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { chromium } from "playwright-core";
import { Server } from "./server.js";

const PATIENCE_MS = 20_000;
const RETRY_MS = 40;

let launched;
after(async () => (await launched)?.close());

/** Repeats `check` until it stops throwing. */
export async function eventually(check) {
  const deadline = Date.now() + PATIENCE_MS;
  for (;;) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await setTimeout(RETRY_MS);
    }
  }
}

/** With CONSOLE_FROM_DIST set, the page comes from dist/, so that a change needs no new binary. */
async function serveFromDist(context, url) {
  const headers = {
    "Content-Security-Policy": (await fetch(url, { method: "HEAD" })).headers.get("Content-Security-Policy"),
  };
  for (const file of ["", "console.js", "console.css", "icon.svg"]) {
    const path = join(import.meta.dirname, "..", "dist", file || "index.html");
    await context.route(`${url}/${file}`, (route) => route.fulfill({ path, headers }));
  }
}

/** What a user does and sees, in the console's own terms. */
function userOf(page, server) {
  const editor = page.getByRole("textbox", { name: "SQL" });
  const user = {
    page,
    server,
    editor,
    visit: (hash = "") => page.goto(`${server.url}/#/${hash}`),
    async openTab(hash) {
      const other = userOf(await page.context().newPage(), server);
      await other.visit(hash);
      return other;
    },
    button: (name) => page.getByRole("button", { name, exact: true }),
    click: (name) => user.button(name).click(),
    region: (name) => page.getByRole("region", { name, exact: true }),
    figure: (name) => page.getByRole("group", { name, exact: true }).locator(".figure"),
    sees: (text) =>
      page
        .getByText(text, { exact: typeof text === "string" })
        .first()
        .waitFor(),
    text: async () => (await editor.locator(".cm-line").allTextContents()).join("\n"),
    async write(sql) {
      await editor.press("ControlOrMeta+a");
      await page.keyboard.insertText(sql);
    },
    async run(sql) {
      await user.write(sql);
      await user.click("Run");
    },
    async preview(sql) {
      await user.run(sql);
      await user.sees("Live");
    },
    reads: (locator, expected) =>
      eventually(async () => {
        const text = await locator.textContent();
        if (typeof expected === "string") assert.equal(text, expected);
        else assert.match(text, expected);
      }),
    cells: (name) =>
      page
        .getByRole("table", { name, exact: true })
        .evaluate((table) => [...table.tBodies[0].rows].map((row) => [...row.cells].map((cell) => cell.textContent))),
    seesRows: (name, rows) => eventually(async () => assert.deepEqual(await user.cells(name), rows)),
  };
  return user;
}

/** `options` are the server's, with `sql` to run first and `browser` for the page's context. */
export function consoleTest(name, options, body) {
  test(name, async (t) => {
    const server = await Server.start(options);
    t.after(() => server.remove());
    if (options.sql) await server.sql(options.sql);

    launched ??= chromium.launch({ executablePath: process.env.CHROMIUM, args: ["--disable-gpu", "--disable-quic"] });
    const context = await (await launched).newContext({ viewport: { width: 1280, height: 800 }, ...options.browser });
    context.setDefaultTimeout(PATIENCE_MS);
    if (process.env.CONSOLE_FROM_DIST) await serveFromDist(context, server.url);

    const faults = [];
    context.on("weberror", (error) => faults.push(error.error().stack));
    context.on("console", (message) => /Content.Security.Policy/.test(message.text()) && faults.push(message.text()));
    context.on("request", (request) => {
      const url = new URL(request.url());
      if (url.protocol !== "data:" && url.origin !== server.url) faults.push(`a request to ${url}`);
    });
    try {
      await body(userOf(await context.newPage(), server));
    } finally {
      await context.close();
    }
    assert.deepEqual(faults, []);
  });
}

export const ORDERS = "CREATE STREAM orders (item VARCHAR, amount BIGINT)";
export const SALES = `${ORDERS};
  CREATE QUERY sales AS SELECT item, sum(amount) AS total FROM RUNNING(orders) GROUP BY item ORDER BY item`;
