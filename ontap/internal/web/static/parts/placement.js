// The picture of a volume: a column for each node, a row for each member, and a tile for each copy.
// It is a table, so a screen reader can walk through it.

import {h} from '../lib/dom.js';
import {bytes, capital, count} from '../lib/format.js';
import {icon} from './icon.js';
import {panel} from './panel.js';
import {name} from './text.js';

const looks = {'current': 'good', 'behind': 'warning', 'catching up': 'busy'}; // the others are critical

export function placement({members}, nodes) {
  const holders = members.flatMap(member => member.copies.map(copy => copy.node));
  const columns = [...new Set([...nodes.filter(n => n.role !== 'nblade').map(n => n.name), ...holders])].sort()
    .map(node => ({name: node, up: true, ...nodes.find(n => n.name === node)}));
  return panel('Members and copies', {note: 'Files are striped over the members. Each works while most of its copies are up.'},
    h('div.scroll', {tabindex: 0}, h('table.placement',
      h('thead', h('tr', h('td'), columns.map(node => h('th', {scope: 'col', key: node.name, class: !node.up && 'down'},
        h('span', icon('nodes'), name(node.name)), node.up ? h('small.address', node.addresses?.[0]) : h('small', 'down'))))),
      h('tbody', members.map((member, i) => row(member, i, columns))))));
}

function row(member, i, columns) {
  const copies = columns.map(node => member.copies.find(copy => copy.node === node.name));
  const [first, last] = [copies.findIndex(Boolean), copies.findLastIndex(Boolean)];
  return h('tr',
    h('th', {scope: 'row'}, `Member ${i}`, member.leader ? h('small', member.used_bytes !== null && bytes(member.used_bytes)) : h('small.critical', 'no leader')),
    columns.map((node, at) => h('td', {key: node.name, class: [!node.up && 'down', at >= first && at < last && 'joined'].filter(Boolean).join(' ')},
      copies[at] && tile(copies[at], member.leader === node.name))));
}

function tile({state, lag}, leads) {
  if (leads) return h('span.tile.leader', icon('leader'), 'Leader');
  const tone = looks[state] ?? 'critical';
  return h('span.tile', {class: tone, title: state !== 'current' && lag > 0 && count(lag, 'change') + ' behind the leader'}, icon(tone), capital(state));
}
