// The changes that the page can make. Each returns its button, or nothing for a read-only user.

import {h} from '../lib/dom.js';
import {clock, day} from '../lib/format.js';
import {volumeLink} from '../lib/route.js';
import {isAdmin, run} from '../lib/session.js';
import {ask, checkbox, confirm, field} from './dialog.js';
import {button} from './panel.js';

const action = (label, onclick, props) => isAdmin() && button(label, onclick, props);

const ruleFields = ({required}) => [
  field('Who may mount it', 'Addresses, networks or host names with commas between, or * for all.' + (required ? '' : ' If empty, only the nodes’ own machines.'),
    {name: 'clients', placeholder: 'such as 192.168.1.0/24', required}),
  checkbox('Clients may only read', 'readOnly'),
  checkbox('Root on a client is root in the volume', 'trustRoot'),
  h('details', h('summary', 'Security'), h('div.stack',
    h('div.fields',
      field('Flavors', 'Of sys, krb5, krb5i and krb5p, the preferred one first.', {name: 'sec', placeholder: 'any'}),
      field('Label of the clients', 'For a volume with mandatory labels.', {name: 'label', placeholder: 'none'})),
    checkbox('Require TLS', 'tls'),
    checkbox('Require TLS with a client certificate', 'mutual'),
    checkbox('Require a port below 1024', 'reservedPorts'),
    checkbox('Look up users’ groups on the server', 'serverGroups'),
    checkbox('Clients may carry labels', 'trusted'))),
];

function listOf(text) {
  const words = text.split(/[\s,]+/).filter(Boolean);
  return words.length > 0 ? words : undefined;
}

const ruleOf = fields => ({
  clients: listOf(fields.clients),
  access: fields.readOnly ? 'ro' : 'rw',
  root_squash: !fields.trustRoot,
  sec: listOf(fields.sec),
  tls: fields.mutual ? 'mutual' : fields.tls ? 'required' : undefined,
  reserved_ports: fields.reservedPorts && true,
  server_groups: fields.serverGroups && true,
  label: fields.label.trim() || undefined,
  trusted: fields.trusted && true,
});

export const createVolume = () => action('Create volume', () => ask({
  title: 'Create a volume',
  verb: 'Create',
  body: [
    h('div.fields',
      field('Name', 'Clients mount it as /NAME.', {name: 'name', required: true, maxlength: 64, autofocus: true}),
      field('Size', 'A limit. Nothing is reserved.', {name: 'size', placeholder: '100 GiB'})),
    ruleFields({required: false}),
    h('details', h('summary', 'Layout'), h('div.fields',
      field('Stripes', 'If empty, one on each storage node.', {name: 'stripes', type: 'number', min: 1}),
      field('Copies', 'If empty, 3 where there are three nodes.', {name: 'copies', type: 'number', min: 1}))),
  ],
  async submit(fields) {
    const volume = await run('volume create', {
      name: fields.name.trim(),
      size: fields.size.trim() || undefined,
      ...ruleOf(fields),
      stripes: Number(fields.stripes) || undefined,
      copies: Number(fields.copies) || undefined,
    });
    location.hash = volumeLink(volume.name);
    return `Created volume ${volume.name}.`;
  },
}), {symbol: 'plus', kind: 'primary'});

const suggestedName = now => `manual.${day(now)}_${clock(now).replaceAll(':', '')}`;

export const takeSnapshot = volume => action('Take snapshot', () => ask({
  title: `Take a snapshot of ${volume}`,
  verb: 'Take snapshot',
  body: field('Name', 'Clients find it under .snapshot in every directory.',
    {name: 'name', required: true, maxlength: 64, autofocus: true, value: suggestedName(new Date()), onfocus: event => event.target.select()}),
  async submit(fields) {
    const snapshot = await run('snapshot create', {volume, name: fields.name.trim()});
    return `Took snapshot ${snapshot.name} of ${volume}.`;
  },
}), {symbol: 'snapshot', kind: 'primary'});

export const restoreSnapshot = (volume, snapshot) => action('Restore', () => confirm({
  title: 'Restore the volume',
  verb: 'Restore',
  command: 'volume restore',
  request: {volume, snapshot},
  done: ({warning}) => `Restored ${volume} to snapshot ${snapshot}.` + (warning ? `\nNote: ${warning}.` : ''),
}), {'kind': 'small', 'aria-label': 'Restore ' + snapshot});

export const deleteSnapshot = (volume, snapshot) => action('Delete', () => confirm({
  title: 'Delete the snapshot',
  verb: 'Delete',
  command: 'snapshot delete',
  request: {volume, names: [snapshot]},
  done: () => `Deleted snapshot ${snapshot}. Its space is freed in the background.`,
}), {'kind': 'small', 'aria-label': 'Delete ' + snapshot});

export const addRule = volume => action('Add rule', () => ask({
  title: `Add an export rule to ${volume}`,
  verb: 'Add rule',
  body: ruleFields({required: true}),
  async submit(fields) {
    const {warnings = []} = await run('export add', {volume, ...ruleOf(fields)});
    return [`Added a rule to ${volume}.`, ...warnings.map(warning => `Note: ${warning}.`)].join('\n');
  },
}), {symbol: 'plus', kind: 'small'});

export const removeRule = (volume, shown) => action('Remove', () => ask({
  title: 'Remove the export rule',
  verb: 'Remove',
  danger: true,
  body: h('p.question', `Remove the rule for ${shown.clients.join(', ')}? Clients that no other rule matches lose their access to ${volume}.`),
  async submit() {
    // Rules go by number, and somebody may have changed the order while the question was open.
    // Two may have the same clients, and to remove the stricter one would let them in by the other.
    const {exports} = await run('volume show', {volume});
    const rule = exports.findIndex(other => JSON.stringify(other) === JSON.stringify(shown)) + 1;
    if (rule === 0) return `The rule of ${volume} was changed or removed meanwhile. Nothing was done.`;
    await run('export remove', {volume, rule});
    return `Removed the rule from ${volume}.`;
  },
}), {'kind': 'small', 'aria-label': 'Remove the rule for ' + shown.clients.join(', ')});

export const cancelJob = job => action('Cancel', () => ask({
  title: `Cancel job ${job}`,
  verb: 'Stop the job',
  danger: true,
  body: h('p.question', 'A job can be cancelled until it has taken effect.'),
  async submit() {
    const {state} = await run('job cancel', {job});
    return `Job ${job} is ${state}.`;
  },
}), {'kind': 'small', 'aria-label': `Cancel job ${job}`});
