import {h} from '../lib/dom.js';
import {bytes, none, since, span, whole} from '../lib/format.js';
import {poll} from '../lib/polls.js';
import {nodeHealth, problems} from '../parts/health.js';
import {heading, loaded, panel} from '../parts/panel.js';
import {table} from '../parts/table.js';
import {badge, facts, fullness, name} from '../parts/text.js';

const roles = {both: 'Serves clients and stores data', nblade: 'Serves clients', dblade: 'Stores data'};

export function nodesPage() {
  return [
    heading('Nodes'),
    loaded(poll('cluster status'), status => [
      problems('Problems', [...status.problems, ...status.warnings].filter(({kind}) => !/^(volume|schedule)_/.test(kind))),
      h('div.columns.cards', status.nodes.map(node => card(node, status.leader))),
      status.floating.length > 0 && panel('Floating addresses', {note: 'Clients mount these. When a node is lost, another takes over its addresses.'}, table([
        {title: 'Address', cell: a => name(a.address)},
        {title: 'Node', cell: a => name(a.holder || none)},
        {title: 'State', cell: a => a.served ? badge('good', 'Served') : badge('critical', 'Not served')},
      ], status.floating, a => a.address)),
    ]),
  ];
}

function card(node, leader) {
  const addresses = list => list.map(address => h('span.line', address));
  return h('section.panel', {'key': node.id, 'aria-label': 'Node ' + node.name},
    h('header', h('div', h('h2', name(node.name)), h('p', roles[node.role])), nodeHealth(node)),
    h('div.body',
      node.size_bytes > 0 && h('div.gauge',
        h('p', h('span.strong', bytes(node.used_bytes)), ` of ${bytes(node.size_bytes)} used, ${bytes(node.free_bytes)} free`),
        fullness(node.used_bytes, node.size_bytes, 'Disk used on ' + node.name)),
      facts([
        ['Address', addresses(node.addresses)],
        node.floating.length > 0 && ['Floating', addresses(node.floating)],
        node.role !== 'nblade' && ['Copies', whole(node.members) + (node.up ? `, and leads ${whole(node.leads)}` : '')],
        ['Volume database', node.name === leader ? 'Leader' : node.voter ? 'Voter' : 'No vote'],
        node.disk && ['Disk', name(node.disk)],
        node.up && ['Up for', span(Math.max(0, since(node.started)))],
        node.up && ['Version', name(node.version)],
      ])));
}
