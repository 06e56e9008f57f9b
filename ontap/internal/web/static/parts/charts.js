// The three live charts of a stream of `top`.

import {h} from '../lib/dom.js';
import {latency, rate, span, throughput} from '../lib/format.js';
import {session} from '../lib/session.js';
import {historySeconds} from '../lib/traffic.js';
import {chart} from './chart.js';
import {icon} from './icon.js';
import {choice, complaint} from './panel.js';

const ifBusy = key => point => point.ops_per_second > 0 ? point[key] : null;

const kinds = [
  {title: 'Operations', format: n => rate(n) + '/s', least: 10, series: [
    {label: 'All', tone: 'first', of: point => point.ops_per_second},
    {label: 'Errors', tone: 'second', of: point => point.errors_per_second},
  ]},
  {title: 'Throughput', format: throughput, least: 1 << 16, binary: true, series: [
    {label: 'Read', tone: 'first', of: point => point.read_bytes_per_second},
    {label: 'Write', tone: 'second', of: point => point.write_bytes_per_second},
  ]},
  {title: 'Latency', format: latency, least: 0.001, series: [
    {label: 'Mean', tone: 'first', of: ifBusy('latency_mean_seconds')},
    {label: '99th percentile', tone: 'second', of: ifBusy('latency_p99_seconds')},
  ]},
];

let shownSeconds = 60;

export function charts({history, frame, error}) {
  return [
    error && !session.unreachable && complaint(error.message),
    frame?.stuck.length > 0 && h('div.callout.warning', icon('warning'), h('div', frame.stuck.slice(0, 3).map(stuck))),
    h('div.columns.three', kinds.map(kind => chart(kind, history, shownSeconds))),
    frame?.notes.length > 0 && h('small.footnote', frame.notes.map(note => h('span.line', `In these figures ${note}.`))),
  ];
}

const stuck = call => h('span.line', h('strong', `Stuck for ${span(call.seconds)}: `), `${call.operation} from ${call.client} at ${call.node}`,
  call.file && [' on ', h('bdi', `${call.volume}:${call.file}`)]);

export function timeSpans() {
  return choice('Time that the charts show', [60, historySeconds].map(seconds => [seconds, span(seconds)]), shownSeconds, seconds => shownSeconds = seconds);
}
