// Keeps each part marked data-live current. The pages work without it.

const PAUSE_MS = 2000;
const HIDDEN_PAUSE_MS = 15000;
const SETTLE_MS = 1000;
const STOPPED =
  "The program that serves this page has stopped. Start it again, and open the address that it prints.";
const title = document.title;

// Nodes are changed in place, so focus, a selection and an open <details> all stay. A node with an
// id is only ever matched with the same id, so no button comes to stand for another request.
function update(node, fresh) {
  if (node.isEqualNode(fresh)) return;
  if (node.nodeType !== Node.ELEMENT_NODE) return void (node.nodeValue = fresh.nodeValue);
  for (const name of new Set([...node.getAttributeNames(), ...fresh.getAttributeNames()])) {
    if (name === "open" || name === "aria-disabled") continue;
    if (fresh.hasAttribute(name)) node.setAttribute(name, fresh.getAttribute(name));
    else node.removeAttribute(name);
  }
  const unmatched = [...node.childNodes];
  const children = [...fresh.childNodes].map((child) => {
    const at = unmatched.findIndex((old) => old.nodeName === child.nodeName && old.id === child.id);
    if (at < 0) return child;
    const [old] = unmatched.splice(at, 1);
    update(old, child);
    return old;
  });
  unmatched.forEach((old) => old.remove());
  // Moving an element would take the focus from it, so the others are placed around that one.
  children.forEach((child, at) => {
    if (child.parentNode === node && child.contains(document.activeElement)) {
      while (node.childNodes[at] !== child) node.childNodes[at].remove();
    } else if (node.childNodes[at] !== child) node.insertBefore(child, node.childNodes[at] ?? null);
  });
}

function places() {
  const buttons = [...document.querySelectorAll("button[value=approve]")];
  return new Map(buttons.map((button) => [button, button.getBoundingClientRect().top]));
}

// The agent chooses when a request appears, so it could time one for a click meant for another.
function holdMoved(before) {
  for (const [button, top] of places()) {
    if (before.get(button) === top) continue;
    button.setAttribute("aria-disabled", "true");
    clearTimeout(button.release);
    button.release = setTimeout(() => button.removeAttribute("aria-disabled"), SETTLE_MS);
  }
}

// Returns why the page is out of date, if it is.
async function refresh() {
  const source = document.body.dataset.source || location.href;
  const response = await fetch(source, { signal: AbortSignal.timeout(30000) });
  if (response.status === 403) return STOPPED;
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!response.ok) return page.getElementById("fault")?.textContent ?? "Something went wrong.";
  if ("reload" in document.body.dataset) return location.reload();
  const before = places();
  for (const part of document.querySelectorAll("[data-live]")) {
    update(part, page.getElementById(part.id));
  }
  holdMoved(before);
}

function show(fault) {
  const [banner, before] = [document.getElementById("stale"), places()];
  const text = fault ? `This page is out of date. ${fault}` : "";
  if (banner.textContent !== text) banner.textContent = text;
  banner.hidden = !fault || fault === document.getElementById("fault")?.textContent;
  holdMoved(before);
  const count = Number(document.getElementById("count").dataset.count);
  document.title = count ? `(${count}) ${title}` : title;
}

function pause() {
  return new Promise((resolve) => {
    setTimeout(resolve, document.hidden ? HIDDEN_PAUSE_MS : PAUSE_MS);
    document.onvisibilitychange = resolve;
  });
}

async function keepCurrent() {
  holdMoved(new Map());
  show();
  for (;;) {
    await pause();
    show(await refresh().catch(() => STOPPED));
  }
}

addEventListener("submit", (event) => {
  const button = event.submitter;
  if (button?.getAttribute("aria-disabled")) return event.preventDefault();
  button?.setAttribute("aria-disabled", "true");
  setTimeout(() => button?.removeAttribute("aria-disabled"), 10000);
});

addEventListener("click", async ({ target }) => {
  if (!target.dataset?.copy) return;
  const text = document.getElementById(target.dataset.copy);
  getSelection().selectAllChildren(text);
  const copied = navigator.clipboard.writeText(text.textContent);
  target.textContent = await copied.then(() => "Copied", () => "Selected: copy it yourself");
});

// A notice is about the last action, so reloading the page does not repeat it.
history.replaceState(null, "", location.href.replace(/[?&]notice=\w+/, ""));
keepCurrent();
