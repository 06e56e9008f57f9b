import {h} from '../lib/dom.js';
import {bytes, moment, none} from '../lib/format.js';
import {poll} from '../lib/polls.js';
import {isAdmin} from '../lib/session.js';
import {deleteSnapshot, restoreSnapshot} from './actions.js';
import {empty, loaded, panel} from './panel.js';
import {filterBox, pagedTable} from './table.js';
import {badge, exactly, name, when} from './text.js';

const pageSize = 10;

export function snapshots(v) {
  // To measure what deleting would free costs the cluster work, so that is asked seldom, and the list does not wait for it.
  const version = `${v.snapshots} ${v.newest_snapshot?.id}`;
  const listed = poll('snapshot list', {volume: v.name, quick: true}, {seconds: 10, version});
  const measured = v.snapshots > 0 && poll('snapshot list', {volume: v.name}, {seconds: 300, version}).data || [];
  const frees = new Map(measured.filter(s => s.frees_bytes !== null).map(s => [s.id, bytes(s.frees_bytes)]));
  const columns = [
    {title: 'Name', kind: 'wide', cell: s => [
      h('span.path', name(s.name), s.locked_until && h('span', {title: 'Until ' + moment(s.locked_until)}, badge('lock', 'Locked'))),
      h('small.narrow', moment(s.time)),
    ]},
    {title: 'Taken', kind: 'minor', cell: s => exactly(s.time)},
    {title: 'Schedule', kind: 'minor', cell: s => s.schedule ?? h('span.faint', none)},
    {title: 'Holds', kind: 'number minor', cell: s => bytes(s.size_bytes)},
    {title: 'Deleting frees', kind: 'number minor', cell: s => frees.get(s.id) ?? none},
    isAdmin() && {title: 'Actions', kind: 'actions', cell: s => [restoreSnapshot(v.name, s.name), !s.locked_until && deleteSnapshot(v.name, s.name)]},
  ];
  return panel('Snapshots', {note: v.schedules?.map(schedule), tools: v.snapshots > pageSize && filterBox('snapshots', 'Filter by name')},
    loaded(listed, list => list.length > 0
      ? pagedTable('snapshots', columns, list.toReversed(), {keyOf: s => s.id, textOf: s => s.name, size: pageSize})
      : empty('snapshot', 'There are no snapshots', 'A snapshot keeps the volume as it is at one instant, and takes space only as files change.')));
}

const schedule = s => h('span.line', 'Schedule ', name(s.name), ` keeps ${s.keep}`, s.next_run && [', and is due ', when(s.next_run)], '.');
