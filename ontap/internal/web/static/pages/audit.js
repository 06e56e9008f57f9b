import {h} from '../lib/dom.js';
import {capital} from '../lib/format.js';
import {poll} from '../lib/polls.js';
import {logLimit, logView} from '../parts/log.js';
import {heading, panel} from '../parts/panel.js';
import {filterBox} from '../parts/table.js';
import {badge, exactly, prose} from '../parts/text.js';

const tones = {done: 'good', failed: 'critical', refused: 'warning', begun: 'busy'};

const columns = [
  {title: 'Time', cell: change => exactly(change.time)},
  {title: 'Result', cell: change => badge(tones[change.result], capital(change.result))},
  {title: 'Command', kind: 'wrap', cell: change => [h('code', h('b', change.command), ' ', change.arguments), change.error && h('small', prose(change.error))]},
  {title: 'Who', cell: change => h('bdi', change.who)},
  {title: 'Through', kind: 'minor', cell: change => `${change.via} on ${change.node}` + (change.from ? `, from ${change.from}` : '')},
];

export function auditPage() {
  return [
    heading('Audit log', 'Who has changed what, from this page or in any other way.'),
    panel('Newest first', {tools: filterBox('audit', 'Filter changes')},
      logView('audit', poll('audit list', {limit: logLimit}), columns,
        change => [change.command, change.arguments, change.who, change.from, change.result].join(' '), 'audit list')),
  ];
}
