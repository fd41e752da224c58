// Keeps each part marked data-live current. The pages work without it.

const PAUSE_MS = 2000;

function replace(part, fresh) {
  // Not under a selection, and a keyboard user stays on the link that they had reached.
  const selection = getSelection();
  if (!selection.isCollapsed && part.contains(selection.anchorNode)) return;
  const focused = part.contains(document.activeElement) ? document.activeElement : null;
  const twins = (root) => [...root.querySelectorAll("a")].filter((a) => a.href === focused.href);
  const twin = focused && twins(fresh)[twins(part).indexOf(focused)];
  if (focused && !twin) return;
  part.replaceWith(fresh);
  twin?.focus({ preventScroll: true });
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(10000) });
  if (response.status === 401) return location.reload();
  if (!response.ok) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = document.adoptNode(page.getElementById(part.id));
    if (!fresh.isEqualNode(part)) replace(part, fresh);
  }
}

async function keepCurrent() {
  while (document.querySelector("[data-live]")) {
    await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
    if (document.hidden) continue;
    const isCurrent = await refresh().then(() => true, () => false);
    document.getElementById("stale").hidden = isCurrent;
  }
}

keepCurrent();
