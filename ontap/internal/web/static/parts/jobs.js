import {h} from '../lib/dom.js';
import {capital, latency, none, since, span} from '../lib/format.js';
import {isAdmin} from '../lib/session.js';
import {cancelJob} from './actions.js';
import {table} from './table.js';
import {badge, bar, name, prose, when} from './text.js';

export const unfinished = job => job.state === 'queued' || job.state === 'running';

const tones = {queued: 'idle', running: 'busy', done: 'good', failed: 'critical', cancelled: 'idle'};

const irrevocable = ['snapshot-delete', 'volume-delete', 'node-drain']; // from the moment they are submitted

const titles = {
  'snapshot-create': 'Take snapshot',
  'snapshot-delete': 'Delete snapshot',
  'volume-create': 'Create volume',
  'volume-clone': 'Clone volume',
  'volume-restore': 'Restore volume',
  'volume-delete': 'Delete volume',
  'file-restore': 'Restore file',
  'node-drain': 'Empty node',
};

function work(job) {
  const note = job.problem ?? (unfinished(job) && job.step);
  return [h('span.strong', titles[job.kind] ?? job.kind), ' ', h('bdi', job.subject), note && h('small', prose(note))];
}

function duration({started, ended}) {
  if (!started) return none;
  const seconds = since(started) - (ended ? since(ended) : 0);
  return seconds < 60 && ended ? latency(seconds) : span(Math.max(0, seconds));
}

const progress = job => [bar(job.done / job.total, `Progress of job ${job.id}`, {role: 'progressbar'}), h('small', `${job.done} of ${job.total} ${job.unit}`)];

export const jobColumns = running => [
  {title: 'Job', kind: 'minor', cell: job => h('span.faint', String(job.id))},
  {title: 'Work', kind: 'wrap', cell: work},
  {title: 'State', cell: job => badge(tones[job.state], capital(job.state))},
  running && {title: 'Progress', cell: progress},
  {title: 'Node', kind: 'minor', cell: job => name(job.node ?? none)},
  {title: 'Submitted', kind: 'minor', cell: job => when(job.submitted)},
  {title: 'Time', kind: 'number minor', cell: duration},
  running && isAdmin() && {title: 'Actions', kind: 'actions', cell: job => !irrevocable.includes(job.kind) && cancelJob(job.id)},
];

export const jobTable = jobs => table(jobColumns(true), jobs, job => job.id);
