// A person at Chromium.
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";
import { atEnd } from "./lifetime.js";

let browser;

/** A tab in a profile of its own, with no cookies. `page.context().newPage()` gives a second tab. */
export async function newPage(options = {}) {
  browser ??= launchChromium();
  const context = await (await browser).newContext(options);
  context.setDefaultTimeout(60_000);
  return context.newPage();
}

export const approve = (page) => page.click("button[name=action][value=approve]");
export const deny = (page) => page.click("button[name=action][value=deny]");
export const signInAtProvider = (page, person = "ann") => page.click(`button[name=person][value=${person}]`);

/** Opens an authorization URL, approves, signs in, and gives the URL that the client was sent. */
export async function authorize(url, person = "ann") {
  const page = await newPage();
  await page.goto(String(url));
  const redirectUri = new URL(page.url()).searchParams.get("redirect_uri");
  await approve(page);
  const [answer] = await Promise.all([
    page.waitForResponse((response) => response.url().startsWith(redirectUri)),
    signInAtProvider(page, person),
  ]);
  await page.context().close();
  return new URL(answer.url());
}

async function launchChromium() {
  const launched = await chromium.launch({
    executablePath: process.env.CHROMIUM ?? findOnPath(["chromium", "chromium-browser", "google-chrome"]),
    args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"],
  });
  atEnd(() => launched.close());
  return launched;
}

function findOnPath(names) {
  const folders = process.env.PATH.split(delimiter);
  const found = names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync);
  if (!found) throw new Error("Chromium is not on PATH: install it, or set CHROMIUM");
  return found;
}
