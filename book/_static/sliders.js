// Each slider arrives as a still picture with its frames beside it. Swap in the live figure.
for (const holder of document.querySelectorAll(".sls-slider")) {
  const picture = holder.querySelector("img");
  const chart = document.createElement("div");
  chart.setAttribute("role", "figure");
  chart.setAttribute("aria-label", picture.alt);
  picture.replaceWith(chart);
  const figure = JSON.parse(holder.querySelector("script").textContent);
  figure.config.responsive = true; // set here, since in Jupyter it leaves the figure no height
  Plotly.newPlot(chart, figure).then(() => {
    // Plotly's sliders ignore the keyboard.
    chart.querySelectorAll(".slider-group").forEach((group, i) => {
      const slider = () => chart.layout.sliders[i];
      group.setAttribute("tabindex", "0");
      group.addEventListener("keydown", (event) => {
        const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
        if (!move) return;
        event.preventDefault();
        event.stopPropagation(); // or the theme would turn the page
        const at = slider().active + move;
        const step = slider().steps[at];
        if (step) Plotly.update(chart, step.args[0], { ...step.args[1], [`sliders[${i}].active`]: at });
      });
    });
  });
}
