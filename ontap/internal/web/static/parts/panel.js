// The boxes that pages are made of, and their states.

import {h} from '../lib/dom.js';
import {capital} from '../lib/format.js';
import {redraw} from '../lib/redraw.js';
import {session} from '../lib/session.js';
import {icon} from './icon.js';
import {prose} from './text.js';

export function heading(title, subtitle, ...tools) {
  return h('header.heading', h('div', h('h1', title), subtitle && h('p', subtitle)), h('div.tools', tools));
}

export function panel(title, {tools, note} = {}, ...content) {
  return h('section.panel', {'aria-label': title},
    h('header', h('div', h('h2', title), note && h('p', note)), tools && h('div.tools', tools)), content);
}

export function stat(label, value, note, extra) {
  return h('section.panel.stat', {'aria-label': label}, h('h2', label), h('strong', value), extra, h('p', note));
}

export const empty = (symbol, title, ...hint) => h('div.empty', icon(symbol), h('strong', title), h('p', hint));

export const complaint = message => h('div.callout.critical', {role: 'alert'}, icon('critical'), h('div', prose(capital(message))));

export const loading = () => h('div.loading', {'role': 'status', 'aria-label': 'Loading'}, h('span'), h('span'), h('span'));

// loaded shows a poll: its error, and the last data that it had. The frame tells of a node that is away.
export function loaded({data, error}, view) {
  return [error && !session.unreachable && complaint(error.message), data !== undefined ? view(data) : !error && loading()];
}

export const more = (href, label) => h('a.more', {href}, label);

export function button(label, onclick, {symbol, kind, ...props} = {}) {
  return h('button', {type: 'button', class: kind, onclick, ...props}, symbol && icon(symbol), label);
}

// choice is a row of buttons, of which one is pressed. An option is [value, label].
export function choice(label, options, chosen, choose) {
  return h('div.choice', {'role': 'group', 'aria-label': label}, options.map(([value, text]) => button(text, () => {
    choose(value);
    redraw();
  }, {'aria-pressed': String(value === chosen)})));
}
