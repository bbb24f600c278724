// Charts are drawn when they are first shown, so a report with many series opens quickly.
function drawVisibleCharts() {
  for (const chart of document.querySelectorAll(".chart:not(.drawn)")) {
    if (chart.offsetParent === null) continue;
    const figure = JSON.parse(chart.querySelector("script").textContent);
    chart.classList.add("drawn");
    const config = { responsive: true, displaylogo: false, showSendToCloud: false, modeBarButtonsToRemove: ["select2d", "lasso2d"] };
    Plotly.newPlot(chart, figure.data, figure.layout, config);
  }
}

for (const chooser of document.querySelectorAll(".chooser")) {
  const select = chooser.querySelector("select");
  const show = () => {
    chooser.querySelectorAll(":scope > .pane").forEach((pane, index) => (pane.hidden = index !== select.selectedIndex));
    drawVisibleCharts();
  };
  select.addEventListener("change", show);
  show();
}
drawVisibleCharts();
