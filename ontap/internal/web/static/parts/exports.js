import {isAdmin} from '../lib/session.js';
import {addRule, removeRule} from './actions.js';
import {empty, panel} from './panel.js';
import {table} from './table.js';

function access(rule) {
  const squashed = rule.all_squash ? ', all squashed' : rule.root_squash ? ', root squashed' : '';
  const demands = [
    rule.sec?.[0] !== 'any' && rule.sec?.join(' or '),
    {required: 'TLS', mutual: 'mutual TLS'}[rule.tls],
    rule.reserved_ports && 'reserved ports',
    rule.server_groups && 'server-side groups',
    rule.label && `label ${rule.label}`,
    rule.trusted && 'trusted',
  ];
  return [(rule.access === 'ro' ? 'Read-only' : 'Read-write') + squashed, ...demands.filter(Boolean)].join(', ');
}

export function exportRules(v) {
  const rules = v.exports.map((rule, i) => ({...rule, number: i + 1}));
  return panel('Export rules', {note: rules.length > 1 && 'The first that matches a client counts.', tools: addRule(v.name)}, rules.length === 0
    ? empty('lock', 'Nobody may mount it', 'A rule lets clients in.')
    : table([
      {title: 'Clients', kind: 'wrap short', cell: rule => rule.clients.join(', ')},
      {title: 'Access', cell: access},
      isAdmin() && {title: 'Actions', kind: 'actions', cell: rule => removeRule(v.name, v.exports[rule.number - 1])},
    ], rules, rule => `${rule.number} ${rule.clients}`));
}
