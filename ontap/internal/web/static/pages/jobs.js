import {poll} from '../lib/polls.js';
import {jobColumns, unfinished} from '../parts/jobs.js';
import {empty, heading, loaded, panel} from '../parts/panel.js';
import {filterBox, pagedTable} from '../parts/table.js';

const paging = {keyOf: job => job.id, textOf: job => [job.kind, job.subject, job.state, job.problem].join(' ')};

export function jobsPage() {
  const recent = poll('job list', {}, {seconds: 2});
  const version = recent.data?.filter(job => !unfinished(job)).at(-1)?.id;
  return [
    heading('Jobs', 'Work that the cluster carries through, even if a node is lost.'),
    panel('Unfinished', {}, loaded(recent, jobs => jobs.some(unfinished)
      ? pagedTable('unfinished', jobColumns(true), jobs.filter(unfinished), paging)
      : empty('good', 'Nothing is running'))),
    panel('Ended', {tools: filterBox('ended', 'Filter jobs')}, loaded(poll('job list', {all: true}, {seconds: 60, version}), jobs => jobs.every(unfinished)
      ? empty('jobs', 'No job has ended yet', 'Snapshots, restores, clones and the removal of nodes are jobs.')
      : pagedTable('ended', jobColumns(false), jobs.filter(job => !unfinished(job)).reverse(), paging))),
  ];
}
