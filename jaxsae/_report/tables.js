// Long tables get a search box, and headings that sort. Cells are only ever read as text.
for (const table of document.querySelectorAll("table")) {
  const body = table.tBodies[0];
  const rows = [...body.rows];
  if (rows.length < 8) continue;

  const search = document.createElement("input");
  const status = document.createElement("output");
  const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  const texts = rows.map((row) => plain([...row.cells].map((cell) => cell.textContent).join("\t")));
  search.type = "search";
  search.placeholder = "Search";
  search.ariaLabel = "Search this table";
  search.addEventListener("input", () => {
    const words = plain(search.value).split(/\s+/);
    rows.forEach((row, at) => (row.hidden = !words.every((word) => texts[at].includes(word))));
    const shown = rows.filter((row) => !row.hidden).length;
    status.value = search.value ? `${shown} of ${rows.length} rows match "${search.value}"` : "";
  });
  table.parentNode.before(search, status);

  const headings = [...table.tHead.rows[0].cells];
  const collator = new Intl.Collator(undefined, { numeric: true });
  headings.forEach((heading, column) => {
    const isText = heading.classList.contains("text");
    const number = (text) => Number(text.replace("inf", "Infinity"));
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    button.addEventListener("click", () => {
      const sign = heading.ariaSort === "ascending" ? -1 : 1;
      headings.forEach((other) => (other.ariaSort = null));
      heading.ariaSort = sign > 0 ? "ascending" : "descending";
      const compare = (a, b) => (isText ? collator.compare(a, b) : number(a) - number(b) || 0);
      const keyed = rows.map((row) => [row.cells[column].textContent, row]);
      keyed.sort(([a], [b]) => !a - !b || sign * compare(a, b)); // empty cells stay last
      body.replaceChildren(); // moving rows one by one would restyle the table for each
      body.append(...keyed.map(([, row]) => row));
    });
  });
}
