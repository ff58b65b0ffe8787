// Change what an element shows, and keep the nodes that stay. Replacing them would end the focus and the selected text.

export function show(parent, ...children) {
  const hadFocus = parent.contains(document.activeElement);
  update(parent, children.map((child) => (child instanceof Node ? child : new Text(child))));
  if (hadFocus && !parent.contains(document.activeElement)) {
    // What had the focus is gone. The next Tab goes on from here, and not from the top of the page.
    parent.tabIndex = -1;
    parent.focus({ preventScroll: true });
  }
}

export function isInUse(node) {
  const selection = getSelection();
  return node.contains(document.activeElement) || (!selection.isCollapsed && [selection.anchorNode, selection.focusNode].some((end) => node.contains(end)));
}

const firstText = (node) => (node.firstChild ? firstText(node.firstChild) : node.textContent);

// Two nodes with one key are the same thing at two times: a row by its first cell, a sentence by its first words.
function keyOf(node) {
  const { nodeName } = node;
  if (nodeName === "A") return node.getAttribute("href");
  if (nodeName === "TR") return `TR ${firstText(node)}`;
  return ["P", "LI", "DIV", "SECTION"].includes(nodeName) ? `${nodeName} ${firstText(node).replace(/[\d.,]/g, "")}` : nodeName;
}

// No node is ever moved, since that too ends its focus. One that is out of order is made anew, unless it is in use.
function update(parent, wanted) {
  const old = [...parent.childNodes], keys = old.map(keyOf), wantedKeys = wanted.map(keyOf), busy = old.map(isInUse);
  let next = 0;
  wanted.forEach((node, place) => {
    const match = keys.indexOf(wantedKeys[place], next);
    const passesOneInUse = busy.some((is, at) => is && at >= next && at < match && wantedKeys.includes(keys[at], place + 1));
    if (match < 0 || passesOneInUse) {
      parent.insertBefore(node, old[next] ?? null);
      return;
    }
    while (next < match) old[next++].remove();
    (node instanceof Text ? updateText : updateElement)(old[next++], node);
  });
  for (const node of old.slice(next)) node.remove();
}

function updateElement(node, wanted) {
  for (const name of node.getAttributeNames()) if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  update(node, [...wanted.childNodes]);
}

// An end of the selection keeps its distance from the text's start or from its end, whichever side has not changed.
function updateText(node, { data }) {
  const before = node.data, selection = getSelection();
  if (before === data) return;
  const ends = [[selection.anchorNode, selection.anchorOffset], [selection.focusNode, selection.focusOffset]];
  node.data = data;
  if (!ends.some(([at]) => at === node)) return;
  const moved = (offset) => (offset < before.length && data.startsWith(before.slice(0, offset)) ? offset : Math.max(0, offset + data.length - before.length));
  selection.setBaseAndExtent(...ends.flatMap(([at, offset]) => [at, at === node ? moved(offset) : offset]));
}
