"use strict";
const scenes = JSON.parse(document.getElementById("data").textContent);
const [sceneBox, episodeBox, playButton, slider, clock, panels] =
  ["scene", "episode", "play", "time", "clock", "panels"].map((id) => document.getElementById(id));
const COLLIDED = 1, WRONG_TURN = 2, IN_TRANSIT = 4, PAUSED = 8, HEADING = 16, GONE = 128;
const AHEAD = [null, [0, -1], [0, 1], [-1, 0], [1, 0]];
const background = new Image();
let views = [], timer = null;

function stroke(pen, colour, width, trace) {
  pen.beginPath();
  trace();
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.stroke();
}

function drawAgent(pen, [x, y, flags], agent, { radius, colours }) {
  if (flags & GONE) return;
  const hollow = flags & IN_TRANSIT, width = Math.max(radius / 4, 1);
  const ahead = AHEAD[Math.floor(flags / HEADING) % 8];
  if (ahead) {
    stroke(pen, "#1f2430", 2 * width, () => {
      pen.moveTo(x, y);
      pen.lineTo(x + 1.5 * radius * ahead[0], y + 1.5 * radius * ahead[1]);
    });
  }
  stroke(pen, colours[agent], width, () => pen.arc(x, y, radius - width / 2, 0, 7));
  pen.fillStyle = hollow ? "white" : colours[agent];
  pen.fill();
  if (radius >= 8) {
    pen.fillStyle = hollow ? colours[agent] : "white";
    Object.assign(pen, { font: `${radius}px sans-serif`, textAlign: "center", textBaseline: "middle" });
    pen.fillText(agent, x, y);
  }
  if (flags & PAUSED) stroke(pen, "#f08c00", width, () => pen.rect(x - radius * 1.2, y - radius * 1.2, radius * 2.4, radius * 2.4));
  if (flags & WRONG_TURN) stroke(pen, "#f08c00", width, () => pen.arc(x, y, radius * 1.3, 0, 7));
  if (flags & COLLIDED) {
    const arm = Math.max(radius * 1.2, 7);
    stroke(pen, "#e00000", width + 1, () => {
      for (const side of [-arm, arm]) {
        pen.moveTo(x - arm, y + side);
        pen.lineTo(x + arm, y - side);
      }
    });
  }
}

function drawGoal(pen, [, , , x, y], agent, { radius, colours }) {
  if (x === undefined) return; // Goals that stay are part of the background.
  const half = radius * 1.1;
  stroke(pen, colours[agent], Math.max(radius / 6, 1), () => pen.rect(x - half, y - half, 2 * half, 2 * half));
}

function draw() {
  clock.textContent = `t = ${slider.value}`;
  for (const { canvas, film } of views) {
    const pen = canvas.getContext("2d");
    pen.drawImage(background, 0, 0);
    const frame = film[Math.min(slider.valueAsNumber, film.length - 1)] ?? [];
    for (const paint of [drawGoal, drawAgent]) {
      frame.forEach((spot, agent) => paint(pen, spot, agent, scenes[sceneBox.value]));
    }
  }
}

function showEpisode() {
  const scene = scenes[sceneBox.value], [width, height] = scene.size;
  panels.replaceChildren();
  views = scene.episodes[episodeBox.value].map(({ method, note, film }) => {
    const [figure, caption, name, outcome, canvas] =
      ["figure", "figcaption", "b", "span", "canvas"].map((tag) => document.createElement(tag));
    name.textContent = method;
    outcome.textContent = note;
    Object.assign(canvas, { width, height });
    figure.classList.toggle("wide", width > 1.5 * height);
    caption.append(name, outcome);
    figure.append(caption, canvas);
    panels.append(figure);
    return { canvas, film };
  });
  slider.max = Math.max(0, ...views.map(({ film }) => film.length - 1));
  slider.value = 0;
  draw();
}

function showScene() {
  const scene = scenes[sceneBox.value];
  episodeBox.replaceChildren(...scene.episodes.map(([{ episode }], at) => new Option(episode, at)));
  background.src = scene.background;
  showEpisode();
}

function togglePlay() {
  if (timer) {
    clearInterval(timer);
    timer = null;
  } else {
    if (slider.value === slider.max) slider.value = 0;
    timer = setInterval(() => {
      slider.stepUp();
      draw();
      if (slider.value === slider.max) togglePlay();
    }, slider.max > 60 ? 80 : 350);
  }
  playButton.textContent = timer ? "Pause" : "Play";
}

sceneBox.append(...scenes.map(({ name }, at) => new Option(name, at)));
background.onload = slider.oninput = draw;
sceneBox.onchange = showScene;
episodeBox.onchange = showEpisode;
playButton.onclick = togglePlay;
showScene();
