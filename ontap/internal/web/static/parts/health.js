// What is wrong, and what to do about it.

import {h} from '../lib/dom.js';
import {capital, count} from '../lib/format.js';
import {icon} from './icon.js';
import {badge, prose} from './text.js';

const shownOfAKind = 3;

export function health(status) {
  const found = [...status.problems, ...status.warnings];
  if (found.length === 0) {
    return h('section.callout.good', {'aria-label': 'Health'}, icon('good'),
      h('div', h('strong', 'The cluster is healthy.'), ' Every node is up, and every copy is current.'));
  }
  return problems('Health', found);
}

// problems gives a remedy once for all that share it, and the worst first.
export function problems(label, found) {
  if (found.length === 0) return null;
  const worstFirst = found.toSorted((a, b) => (b.severity === 'critical') - (a.severity === 'critical'));
  const groups = [...Map.groupBy(worstFirst, problem => problem.remedy)];
  return h('section.problems', {'aria-label': label}, groups.map(([remedy, group]) =>
    h('div.callout', {key: remedy, class: group[0].severity}, icon(group[0].severity), h('div',
      group.slice(0, shownOfAKind).map(problem => h('strong', prose(sentence(problem)))),
      group.length > shownOfAKind && h('details', h('summary', count(group.length - shownOfAKind, 'more like it', 'more like it')),
        group.slice(shownOfAKind).map(problem => prose(sentence(problem)))),
      h('p.remedy', h('b', 'What to do'), h('span', prose(remedy)))))));
}

// A text that begins with a name keeps that name's spelling.
const sentence = ({text, subject}) => subject && text.startsWith(subject + ' ') ? text : capital(text);

export function volumeHealth({state, health}) {
  if (state !== 'online') return badge('busy', capital(state));
  return health === 'ok' ? badge('good', 'Healthy') : badge(health === 'degraded' ? 'warning' : 'critical', capital(health));
}

export function nodeHealth({state, up}) {
  if (state !== 'active') return badge('busy', capital(state));
  return up ? badge('good', 'Up') : badge('critical', 'Down');
}
