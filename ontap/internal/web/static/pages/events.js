import {h} from '../lib/dom.js';
import {capital} from '../lib/format.js';
import {poll} from '../lib/polls.js';
import {local} from '../lib/route.js';
import {logLimit, logView} from '../parts/log.js';
import {choice, heading, panel} from '../parts/panel.js';
import {filterBox} from '../parts/table.js';
import {badge, exactly, name, prose} from '../parts/text.js';

const columns = [
  {title: 'Time', cell: event => exactly(event.time)},
  {title: 'Severity', cell: event => event.cleared ? badge('good', 'Cleared') : badge(event.severity, capital(event.severity))},
  {title: 'Event', kind: 'wrap', cell: event => [prose(event.text), event.remedy && h('small', prose(event.remedy))]},
  {title: 'Seen by', kind: 'minor', cell: event => name(event.node)},
];

export function eventsPage() {
  const chosen = local('events', {severity: ''});
  const severities = choice('Least severity', [['', 'All'], ['warning', 'Warnings'], ['critical', 'Critical']], chosen.severity, severity => chosen.severity = severity);
  return [
    heading('Events', 'What has happened to the cluster.'),
    panel('Newest first', {tools: [severities, filterBox('events', 'Filter events')]},
      logView('events', poll('event list', {limit: logLimit, severity: chosen.severity || undefined}), columns,
        event => [event.kind, event.subject, event.text, event.node].join(' '), 'event list')),
  ];
}
