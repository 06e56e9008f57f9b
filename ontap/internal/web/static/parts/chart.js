// A line chart of the last seconds. It is laid out in per cent, so nothing has to be measured.

import {h} from '../lib/dom.js';
import {clock, none, span} from '../lib/format.js';
import {redraw} from '../lib/redraw.js';
import {local} from '../lib/route.js';

const gap = 5; // seconds between two points, beyond which no line joins them

// ceiling returns a round number that is at least n, and whose half is round too.
function ceiling(n, binary) {
  const unit = binary ? 2 ** Math.floor(Math.log2(n)) : 10 ** Math.floor(Math.log10(n));
  return unit * (binary ? [1, 1.5, 2] : [1, 2, 3, 4, 6, 8, 10]).find(step => step * unit >= n * 0.999);
}

// runs splits points where time or a value is missing.
function runs(points, of) {
  const all = [];
  points.forEach((point, i) => {
    if (of(point) === null) return;
    if (i === 0 || of(points[i - 1]) === null || point.at - points[i - 1].at > gap) all.push([]);
    all.at(-1).push(point);
  });
  return all;
}

// A series is {label, of, tone}, where `of` gives a point's value or null. The axis goes up to `least` or more.
export function chart({title, series, format, least, binary}, history, seconds) {
  const end = history.at(-1)?.at ?? 0;
  const points = history.filter(point => point.at >= end - seconds - 0.5);
  const top = ceiling(Math.max(least, ...series.flatMap(s => points.map(s.of))), binary);
  const x = point => Math.max(0, 100 - (end - point.at) / seconds * 100).toFixed(2);
  const y = value => (100 - value / top * 100).toFixed(2);

  const cursor = local('cursor', {ago: null}); // shared, so that all charts show the same instant
  const distance = point => Math.abs(end - cursor.ago - point.at);
  const chosen = cursor.ago === null ? undefined : points.toSorted((a, b) => distance(a) - distance(b))[0];
  const shown = chosen ?? points.at(-1);
  const reading = s => shown && s.of(shown) !== null ? format(s.of(shown)) : none;

  const lines = s => runs(points, s.of).map(run => {
    const line = 'M' + run.map(point => `${x(point)} ${y(s.of(point))}`).join('L') + 'h0';
    return h('g', {class: s.tone}, h('path.area', {d: `${line}V100H${x(run[0])}Z`}), h('path.line', {d: line}));
  });
  return h('section.panel.chart', {'aria-label': title},
    h('header', h('h2', title), chosen && h('time', clock(new Date(chosen.at * 1000)))),
    h('dl.legend', series.map(s => h('div', {class: s.tone}, h('dt', s.label), h('dd', reading(s))))),
    h('svg.plot', {'role': 'img', 'tabindex': 0, 'aria-label': `${title} over the last ${span(seconds)}. The arrow keys go through time.`, ...steering(cursor, seconds)},
      [0, 0.5, 1].map(share => [
        h('line.grid', {x1: 0, x2: '100%', y1: y(top * share) + '%', y2: y(top * share) + '%'}),
        h('text', {'x': -8, 'y': y(top * share) + '%', 'dy': 4, 'text-anchor': 'end'}, share ? format(top * share) : '0'),
      ]),
      [['start', `−${seconds} s`], ['middle', `−${seconds / 2} s`], ['end', 'now']].map(([anchor, label], i) =>
        h('text', {'x': i * 50 + '%', 'y': '100%', 'dy': 17, 'text-anchor': anchor}, label)),
      h('svg', {viewBox: '0 0 100 100', preserveAspectRatio: 'none'}, series.map(lines).reverse()),
      chosen && [
        h('line.cursor', {x1: x(chosen) + '%', x2: x(chosen) + '%', y1: 0, y2: '100%'}),
        series.map(s => s.of(chosen) !== null && h('circle', {class: s.tone, r: 3.5, cx: x(chosen) + '%', cy: y(s.of(chosen)) + '%'})),
      ]));
}

function steering(cursor, seconds) {
  const move = ago => {
    cursor.ago = ago === null ? null : Math.min(seconds, Math.max(0, ago));
    redraw();
  };
  return {
    onpointermove(event) {
      const box = event.currentTarget.getBoundingClientRect();
      move((box.right - event.clientX) / box.width * seconds);
    },
    onkeydown(event) {
      const step = {ArrowLeft: 1, ArrowRight: -1}[event.key];
      if (step) move((cursor.ago ?? 0) + step);
    },
    onpointerleave: () => move(null),
    onblur: () => move(null),
  };
}
