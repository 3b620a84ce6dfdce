// Draws the network. In a crowd it leaves out what could not be read anyway.

import { Camera } from "./camera.js";
import { byId, setText, clearCanvas } from "./dom.js";
import { FAR_PX, drawFloor, drawWalls, strokeLines } from "./floor.js";
import { clamp, metres, roundUp } from "./format.js";
import { drawLabels } from "./labels.js";
import { HEALTHY } from "./network.js";
import { SIZE, drawEllipse, sprite, drawSprite } from "./symbols.js";
import { colours } from "./theme.js";

const MAX_LINKS = 1500; // in view; beyond it, only the chosen node has them
const CROWD = 200; // nodes in view, from which symbols are small
const MAX_WIDE_TRAILS = 80; // they take several times as long to draw as thin ones
const ELLIPSE_PX = 13; // the half-axis to which a typical ellipse is enlarged

export class MapView {
  camera = new Camera();
  layers = { truth: true, ellipses: true, trails: true, links: true };
  selected = null; // ids
  hovered = null;
  dragged = null; // { id, x, y }: where a node is being put, until the network has it there
  #bounds = null;
  #enlargement = 1; // of the ellipses, which to scale are mostly smaller than a node's symbol
  #enlargedAt = null; // the camera's scale when that was chosen
  #requested = false;

  constructor(canvas, network) {
    Object.assign(this, { canvas, network });
    new ResizeObserver(([{ contentRect }]) => {
      Object.assign(this.camera, { width: contentRect.width, height: contentRect.height });
      this.redraw();
    }).observe(canvas);
  }

  /** At the next frame, and at each one after it while nodes move. */
  redraw() {
    if (this.#requested) return;
    this.#requested = true;
    requestAnimationFrame(() => {
      this.#requested = false;
      if (this.network.advance(performance.now())) this.redraw();
      this.draw();
    });
  }

  get selectedNode() {
    return this.network.byId.get(this.selected);
  }

  fit() {
    this.#bounds = null;
    this.camera.fitted = true;
    this.takeState();
  }

  /** The bounds only grow, so that the view does not swing with the nodes. */
  takeState() {
    const { state, nodes } = this.network;
    if (state?.area_m) this.#include(state.area_m);
    for (const node of nodes) {
      const place = node.truth ?? (node.kind === "unlocated" ? null : node.place);
      if (place) this.#include([place.toX, place.toY, place.toX, place.toY]);
    }
    this.redraw();
  }

  #include(box) {
    const [x0, y0, x1, y1] = box;
    const [minX, minY, maxX, maxY] = this.#bounds ?? box;
    this.#bounds = [Math.min(x0, minX), Math.min(y0, minY), Math.max(x1, maxX), Math.max(y1, maxY)];
  }

  /** The nearest node whose symbol or truth is within `reach` pixels. */
  nodeAt(left, top, reach) {
    const { toX, toY } = this.camera;
    let found = null;
    for (const node of this.network.nodes) {
      for (const place of [node.place, this.layers.truth && node.truth]) {
        const distance = place ? Math.hypot(toX(place.x) - left, toY(place.y) - top) : Infinity;
        if (distance < reach) [found, reach] = [node, distance];
      }
    }
    return found;
  }

  draw() {
    const { camera, network, layers } = this;
    if (camera.fitted && this.#bounds) camera.fit(this.#bounds);
    const { context } = clearCanvas(this.canvas, camera.width, camera.height);
    const seen = (place) => place && camera.sees(place, 30);
    const nodes = network.nodes.filter((node) => seen(node.place) || seen(node.truth));
    const crowded = nodes.length > CROWD;
    const size = crowded ? 0.6 * SIZE : SIZE;
    this.#chooseEnlargement(nodes, crowded);
    if (this.#bounds) drawFloor(context, camera, network.state.area_m);
    if (layers.links) this.#drawLinks(context, new Set(nodes));
    drawWalls(context, camera, network.state?.walls_m ?? []);
    if (layers.ellipses) this.#drawEllipses(context, nodes, size);
    if (layers.trails) this.#drawTrails(context, nodes, nodes.length > MAX_WIDE_TRAILS);
    if (layers.truth) this.#drawTruth(context, nodes, size);
    drawLabels(context, camera, nodes, [this.selected, this.hovered]);
    this.#drawNodes(context, nodes, size);
    this.#drawFocus(context);
    this.#showScale();
  }

  #showScale() {
    const { width, scale } = this.camera;
    const barM = roundUp(Math.min(width / 20, 50) / scale);
    byId("scale").style.width = `${barM * scale}px`;
    setText(byId("scale"), metres(barM, true));
    setText(byId("enlargement"), this.#enlargement > 1 ? `×${this.#enlargement}` : "");
  }

  /** It holds while the ellipses grow and shrink, unless they become far too large or small. */
  #chooseEnlargement(nodes, crowded) {
    const { scale } = this.camera;
    const majors = nodes
      .filter((node) => node.kind === "located" && node.ellipse)
      .map((node) => node.ellipse.major);
    if (crowded || !majors.length) {
      this.#enlargement = 1;
      this.#enlargedAt = null;
      return;
    }
    const typicalPx = scale * majors.sort((a, b) => a - b)[Math.floor(majors.length / 2)];
    const shownPx = typicalPx * this.#enlargement;
    if (scale === this.#enlargedAt && shownPx > ELLIPSE_PX / 2 && shownPx < 4 * ELLIPSE_PX) return;
    this.#enlargement = clamp(roundUp((0.7 * ELLIPSE_PX) / typicalPx), 1, 10);
    this.#enlargedAt = scale;
  }

  #drawLinks(context, seen) {
    const selected = this.selectedNode;
    const links = this.network.links.filter(
      ([first, second]) => seen.has(first) || seen.has(second),
    );
    // Between estimates that are off, a link would seem to pass through walls.
    const end = (node) => (this.layers.truth && node.truth) || node.place;
    const stroke = (isChosen, colour, alpha) => {
      const lines = links.filter(isChosen).map((link) => link.map(end));
      strokeLines(context, this.camera, lines, { colour, alpha });
    };
    byId("too-many").hidden = links.length <= MAX_LINKS;
    if (links.length <= MAX_LINKS) {
      const alpha = selected ? 0.14 : 0.3;
      const surveyed = ([first, second]) => first.anchor && second.anchor;
      stroke(surveyed, colours.link, alpha / 2.5);
      stroke((link) => !surveyed(link), colours.link, alpha);
    }
    if (selected) stroke((link) => link.includes(selected), colours.located, 0.6);
  }

  #drawEllipses(context, nodes, size) {
    const scale = this.camera.scale * this.#enlargement;
    for (const { ellipse, place, kind } of nodes) {
      // A node without a fix has an ellipse that would cover the floor.
      if (!ellipse || kind === "unlocated") continue;
      const majorPx = ellipse.major * scale;
      if (majorPx > size / 4 && majorPx < FAR_PX)
        drawEllipse(context, this.camera.toPixels(place), ellipse, scale, colours[kind]);
    }
  }

  /** In bands that fade with age. */
  #drawTrails(context, nodes, thin) {
    const { toX, toY } = this.camera;
    const [bands, stride] = thin ? [1, 3] : [6, 1];
    Object.assign(context, {
      strokeStyle: colours.located,
      lineWidth: thin ? 1 : 2.5,
      lineCap: "butt",
    });
    for (let band = 0; band < bands; band++) {
      context.globalAlpha = thin ? 0.45 : (0.7 * (band + 1)) / bands;
      context.beginPath();
      for (const { trail, place } of nodes) {
        if (!trail.length) continue;
        const first = Math.round((band * (trail.length - 1)) / bands);
        const last = Math.round(((band + 1) * (trail.length - 1)) / bands);
        context.moveTo(toX(trail[first].x), toY(trail[first].y));
        for (let at = first + stride; at <= last; at += stride)
          context.lineTo(toX(trail[at].x), toY(trail[at].y));
        if (band === bands - 1) context.lineTo(toX(place.x), toY(place.y));
      }
      context.stroke();
    }
    Object.assign(context, { globalAlpha: 1, lineCap: "round" });
  }

  /** An anchor's only where it is not at its surveyed place. */
  #drawTruth(context, nodes, size) {
    const { toPixels, scale } = this.camera;
    const apartPx = ({ place, truth }) => Math.hypot(place.x - truth.x, place.y - truth.y) * scale;
    const known = nodes.filter((node) => node.truth && node.errorM !== null);
    const errors = known
      .filter((node) => apartPx(node) > size / 2)
      .map((node) => [node.place, node.truth]);
    this.#drawDashed(context, errors, colours.truth, [4, 3]);
    const image = sprite("truth", false, size);
    for (const node of known) {
      if ((node.anchor || size < SIZE) && apartPx(node) < 2) continue;
      drawSprite(context, image, toPixels(node.truth), size);
    }
  }

  /** Nodes in trouble are drawn last, and at full size unless they are a crowd themselves. */
  #drawNodes(context, nodes, size) {
    const { toPixels } = this.camera;
    const images = {
      anchor: sprite("anchor", true, size),
      located: sprite("located", false, size),
    };
    const troubled = [];
    for (const node of nodes) {
      if (HEALTHY.has(node.kind))
        drawSprite(context, images[node.kind], toPixels(node.place), size);
      else troubled.push(node);
    }
    const toAlternatives = troubled.flatMap(({ place, result }) =>
      result.alternatives.map(([x, y]) => [place, { x, y }]),
    );
    this.#drawDashed(context, toAlternatives, colours.ambiguous, [2, 4]);
    if (troubled.length < CROWD) size = SIZE;
    for (const [, alternative] of toAlternatives)
      drawSprite(context, sprite("alternative", false, size), toPixels(alternative), size);
    for (const { kind, anchor, place } of troubled)
      drawSprite(context, sprite(kind, anchor, size), toPixels(place), size);
  }

  /** A crowd of lines is drawn solid, which is faster. */
  #drawDashed(context, lines, colour, dash) {
    const style = { colour, alpha: 0.9, dash: lines.length < CROWD ? dash : [] };
    strokeLines(context, this.camera, lines, style);
  }

  #drawFocus(context) {
    const { toPixels } = this.camera;
    const frame = (place, alpha) => {
      if (!place) return;
      context.globalAlpha = alpha;
      drawSprite(context, sprite("brackets", false, 32), toPixels(place), 32);
      context.globalAlpha = 1;
    };
    frame(this.network.byId.get(this.hovered)?.place, 0.35);
    frame(this.selectedNode?.place, 1);
    const from = this.network.byId.get(this.dragged?.id)?.truth;
    if (from) {
      const style = { colour: colours.ink, alpha: 0.6, width: 1.5, dash: [5, 5] };
      strokeLines(context, this.camera, [[from, this.dragged]], style);
      drawSprite(context, sprite("truth"), toPixels(this.dragged));
      frame(this.dragged, 0.6);
    }
  }
}
