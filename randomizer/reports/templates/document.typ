#let doc = json(bytes(sys.inputs.document))
#let grey = rgb("#49515c")
#set document(title: doc.title + ": " + doc.banner)
#set text(font: "DejaVu Sans", size: 8.8pt, lang: "en")
#set page(
  paper: "a4",
  margin: (x: 18mm, top: 22mm, bottom: 22mm),
  header: block(width: 100%, stroke: (bottom: 1pt), inset: (bottom: 4pt), strong(doc.banner)),
  footer: context text(size: 7pt, fill: grey, grid(
    columns: (1fr, auto), gutter: 1em, doc.dateline, [Page #counter(page).display("1 of 1", both: true)],
  )),
)
#show heading.where(level: 1): set text(size: 12.5pt)
#show heading.where(level: 1): set block(above: 1.7em, below: 0.9em)
#show heading.where(level: 2): set text(size: 10pt)
#show heading.where(level: 2): set block(above: 1.6em, below: 0.9em)

// A long name with no spaces may break anywhere, so that it stays in its column.
#let words(content, longest: 18) = content.split(" ").map(word => {
  if word.clusters().len() > longest { word.clusters().map(text).join(box()) } else { word }
}).join(" ")
#let heads(content) = {
  let all = content.clusters()
  if all.len() > 48 { all = all.slice(0, 30) + ("…",) + all.slice(-14) }
  words(all.join(default: ""), longest: 13)
}
#let note(content) = text(size: 8pt, fill: grey, words(content))

#let paragraph(item) = {
  if item.style == "heading" { heading(level: 2, words(item.text)) }
  else if item.style == "note" { par(note(item.text)) }
  else if item.style == "warning" {
    block(width: 100%, inset: 5pt, spacing: 6pt, fill: rgb("#fff6e5"), stroke: (left: 3pt + rgb("#b86e00")), [*Warning:* #words(item.text)])
  } else { par(words(item.text)) }
}

#let verdict(item) = {
  let urgent = item.label == "ACTION"
  let label = box(
    width: 100%, inset: (y: 2pt), outset: (y: 0.5pt), stroke: 0.6pt, fill: if urgent { black },
    align(center, text(size: 7pt, weight: "bold", fill: if urgent { white } else { black }, item.label)),
  )
  block(
    width: 100%, inset: if urgent { 6pt } else { (x: 6pt, y: 1pt) }, breakable: false, spacing: 8pt,
    fill: if urgent { rgb("#fdf0ea") }, stroke: if urgent { 1.5pt + rgb("#b3380b") },
    grid(
      columns: (38pt, 1fr), gutter: 7pt, label,
      par(leading: 0.5em)[#words(item.topic) #strong(words(item.answer)) #note(item.detail)],
    ),
  )
}

#let listing(item) = {
  let width = if item.header.len() > 0 { item.header.len() } else { item.rows.at(0).len() }
  set text(size: if width > 8 { 6.4pt } else { 7.8pt })
  block(breakable: item.rows.len() > 14, above: 1.5em, below: 1.3em, {
    if item.caption != "" { block(sticky: true, below: 5pt, strong(words(item.caption))) }
    let longest = range(width).map(x => calc.max(
      calc.min(13, calc.max(7, ..item.header.at(x, default: "").split(" ").map(str.len))),
      ..item.rows.map(row => row.at(x).clusters().len()),
    ))
    table(
      columns: longest.map(size => calc.min(size + 4, if width > 5 { 28 } else { 46 }) * 1fr),
      align: (x, y) => if x < item.text_columns { left } else { right },
      stroke: (x, y) => (bottom: if y == 0 and item.header.len() > 0 { 0.9pt + grey } else { 0.4pt + luma(210) }),
      inset: (x: 3pt, y: 3.2pt),
      ..if item.header.len() > 0 { (table.header(..item.header.map(heads)),) },
      ..item.rows.flatten().map(words),
    )
  })
}

#text(size: 16pt, weight: "bold", words(doc.title))

#if sys.inputs.notice != "" { paragraph((style: "warning", text: sys.inputs.notice)) }
#for section in doc.sections {
  if section.new_page { pagebreak(weak: true) }
  heading(level: 1, words(section.title))
  for item in section.blocks {
    if item.kind == "text" { paragraph(item) }
    else if item.kind == "verdict" { verdict(item) }
    else if item.kind == "table" { listing(item) }
    else {
      block(breakable: false, above: 1.2em, below: 1.4em, {
        image(bytes(item.svg), format: "svg", width: 100%, alt: item.caption)
        v(-0.6em)
        note(item.caption)
      })
    }
  }
}
