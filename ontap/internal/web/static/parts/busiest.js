// The tables of a frame of `top`.

import {h} from '../lib/dom.js';
import {latency, none, rate, throughput} from '../lib/format.js';
import {activityLink} from '../lib/route.js';
import {empty, loading, panel} from './panel.js';
import {table} from './table.js';
import {name} from './text.js';

const narrowTo = (filter, text) => h('a', {href: activityLink(filter)}, name(text));

// A row for what is gone has a name in brackets, and leads nowhere.
const linked = key => (row, filter) => row.name.startsWith('(') ? name(row.name) : narrowTo({...filter, [key]: row.name}, row.name);

const views = {
  volumes: {title: 'Busiest volumes', column: 'Volume', label: linked('volume')},
  clients: {title: 'Busiest clients', column: 'Client', label: linked('client')},
  files: {title: 'Hot files', column: 'File', label: (row, filter) => h('span.path', !filter.volume && row.volume && h('small', row.volume), name(row.name))},
  nodes: {title: 'Nodes that are asked', column: 'Node', label: row => name(row.name)},
  operations: {title: 'Operations by kind', column: 'Operation', label: row => name(row.name)},
};

const figure = (title, format, of, minor) => ({title, kind: minor ? 'number minor' : 'number', cell: row => of(row) > 0 ? format(of(row)) : h('span.faint', none)});

// busiest shows one of the views. A brief one fits into half of the page.
export function busiest(view, {frame, error, filter}, {limit, brief, tools} = {}) {
  const {title, column, label} = views[view];
  if (!frame) return panel(title, {tools}, error ? empty('critical', 'No figures') : loading());
  const rows = frame[view].slice(0, limit);
  if (rows.length === 0) return panel(title, {tools}, empty('idle', 'All is quiet', 'This fills as soon as clients are at work.'));
  return panel(title, {tools}, table([
    {title: column, kind: 'wide', cell: row => label(row, filter)},
    figure('Ops/s', rate, row => row.ops_per_second),
    brief && figure('Throughput', throughput, row => row.read_bytes_per_second + row.write_bytes_per_second, true),
    !brief && figure('Read', throughput, row => row.read_bytes_per_second, true),
    !brief && figure('Write', throughput, row => row.write_bytes_per_second, true),
    !brief && figure('Errors/s', rate, row => row.errors_per_second, true),
    figure('Latency', latency, row => row.latency_mean_seconds),
    !brief && figure('99th percentile', latency, row => row.latency_p99_seconds, true),
  ], rows, row => `${row.volume} ${row.inode} ${row.name}`));
}
