// The shadow's console. It asks for the board every few seconds, and sends nothing.

import { get, getJson, signOut } from "../api.js";
import { Ground } from "../canvas.js";
import { byId, element, setText, show } from "../dom.js";
import { STATE_NAMES, duration, localClock, prioritySign } from "../format.js";
import { makeMap } from "../map.js";
import { marker } from "../markers.js";
import { NO_CELL } from "../palette.js";
import { leave, signIn, token } from "../session.js";

const BOARD_MS = 2000;
const WAITING_S = 3600; // a call with no unit leaves the map after this long
const TOGETHER_PX = 10; // units that stand nearer are listed downwards
const INK = "#16202c";
const ADVICE = "#5b21b6";

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const small = (text) => (text ? element("small", "", text) : null);
const strong = (text) => element("b", "", element("bdi", "", text));

/** Each row is a list of cells, and each cell a list of nodes. An unchanged row keeps any selected text. */
function fillRows(body, rows) {
  while (body.children.length > rows.length) body.lastChild.remove();
  rows.forEach((cells, index) => {
    const [row, before] = [element("tr", "", ...cells.map((cell) => element("td", "", ...cell))), body.children[index]];
    if (!before) body.append(row);
    else if (!before.isEqualNode(row)) before.replaceWith(row);
  });
}

const choice = (unit, etaS) => [strong(unit), etaS === null ? null : ` ${duration(etaS)}`];
const isWaiting = (call, timeS) => !call.sent_unit && !call.is_cancelled && timeS < call.received_s + WAITING_S;

function verdict({ advised_unit, advised_eta_s, sent_unit, sent_eta_s }) {
  if (!sent_unit) return "";
  if (advised_unit === sent_unit) return "the same unit";
  if (advised_eta_s === null || sent_eta_s === null) return "another unit";
  return `another unit, ${duration(Math.abs(sent_eta_s - advised_eta_s))} ${advised_eta_s <= sent_eta_s ? "sooner" : "later"}`;
}

function showTables({ calls, units, feed, time_s }, timeOfDay) {
  fillRows(byId("calls"), calls.map((call) => [
    [timeOfDay(call.received_s)],
    [prioritySign(call.priority), " ", strong(call.call), small(call.near)],
    call.sent_unit ? choice(call.sent_unit, call.sent_eta_s) : [call.is_cancelled ? "Cancelled" : isWaiting(call, time_s) ? "None yet" : "None"],
    call.advised_unit ? [...choice(call.advised_unit, call.advised_eta_s), small(verdict(call))] : ["No unit to give"],
  ]));
  const answered = calls.filter((call) => call.sent_unit);
  const same = answered.filter((call) => call.sent_unit === call.advised_unit);
  setText(byId("agreement"), answered.length ? `The advice agrees on ${same.length} of the last ${answered.length} that got a unit.` : "");
  fillRows(byId("units"), units.map((unit) => [
    [strong(unit.id)],
    [STATE_NAMES[unit.state], small(unit.call)],
    [unit.position_age_s === null ? "None" : `${duration(unit.position_age_s)} ago`],
    [unit.advised_post?.name],
  ]));
  fillRows(byId("feed"), feed.map(({ count, text, example }) => [[strong(count.toLocaleString("en"))], [text, small(example)]]));
}

function draw(map, layer, { calls, units, time_s }) {
  layer.clearLayers();
  const line = (from, to, style) => L.polyline([from, to], { interactive: false, ...style }).addTo(layer);
  const points = [];
  for (const unit of units.filter(({ state }) => state !== "off_duty")) {
    const [sign, point] = [element("span", "badge"), map.latLngToLayerPoint(unit.at)];
    const content = element("span", "unit-marker", sign, element("bdi", "", unit.id));
    sign.dataset.state = unit.state;
    content.style.setProperty("--row", points.filter((other) => other.distanceTo(point) < TOGETHER_PX).length);
    points.push(point);
    marker(unit.at, content, { title: STATE_NAMES[unit.state] }).addTo(layer);
    if (!unit.advised_post) continue;
    line(unit.at, unit.advised_post.at, { color: ADVICE, weight: 1.5, dashArray: "2 4" });
    L.circleMarker(unit.advised_post.at, { color: ADVICE, weight: 2, dashArray: "4 3", radius: 13, interactive: false }).addTo(layer);
  }
  for (const call of calls) {
    const going = units.filter((unit) => unit.call === call.call && unit.state === "responding");
    if (!going.length && !isWaiting(call, time_s)) continue;
    marker(call.at, prioritySign(call.priority), { title: call.call, zIndexOffset: 1000 }).addTo(layer);
    for (const unit of going) line(unit.at, call.at, { color: INK, weight: 3 });
    const advised = units.find((unit) => unit.id === call.advised_unit);
    if (advised && !going.includes(advised)) line(advised.at, call.at, { color: ADVICE, weight: 3, dashArray: "8 7" });
  }
}

async function saveReport() {
  const url = URL.createObjectURL(await (await get("report")).blob());
  Object.assign(element("a"), { href: url, download: "report.html" }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}

async function load() {
  for (;;) {
    try {
      return [await getJson("map/city"), await (await get("map/streets")).arrayBuffer(), await getJson("map/names")];
    } catch (error) {
      await (error.status === 401 ? signIn("Ask whoever runs the shadow for its token.") : sleep(BOARD_MS));
    }
  }
}

const [city, streets, names] = await load();
const map = makeMap(city);
const [motion, layer] = [{}, L.layerGroup().addTo(map)];
map.on("zoomstart zoomend", ({ type }) => (motion.isZooming = type === "zoomstart"));
const ground = new Ground(map, motion, streets);
ground.colour("", [NO_CELL], false);
if (names.names.length) ground.name(names);
setText(byId("city-name"), city.name);
show(byId("sign-out"), token());
byId("sign-out").addEventListener("click", signOut);
byId("report").addEventListener("click", () => saveReport().catch((error) => setText(byId("trouble"), error.message)));
const [timeOfDay, dateAndTime] = [localClock(city), localClock(city, { day: "numeric", month: "short" })];
document.body.classList.add("ready");

for (; ; await sleep(BOARD_MS)) {
  const board = await getJson("board", {}, 10_000).catch((error) => void (error.status === 401 && leave()));
  document.body.classList.toggle("cut-off", !board);
  const troubles = board && [...board.alarms.map((alarm) => `Alarm: ${alarm}.`), ...board.alerts.map(({ text }) => text)];
  const more = troubles?.length > 3 ? ` There are ${troubles.length - 3} more.` : "";
  setText(byId("trouble"), board ? troubles.slice(0, 3).join(" ") + more : "No connection to the shadow, so this picture is old. Trying again…");
  if (!board) continue;
  setText(byId("clock"), dateAndTime(board.time_s));
  showTables(board, timeOfDay);
  if (!motion.isZooming) draw(map, layer, board);
}
