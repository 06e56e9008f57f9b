import {h} from '../lib/dom.js';
import {bytes, none, whole} from '../lib/format.js';
import {poll} from '../lib/polls.js';
import {isAdmin} from '../lib/session.js';
import {createVolume} from '../parts/actions.js';
import {volumeHealth} from '../parts/health.js';
import {empty, heading, loaded, panel} from '../parts/panel.js';
import {filterBox, pagedTable} from '../parts/table.js';
import {fullness, volumeName} from '../parts/text.js';

const columns = [
  {title: 'Name', kind: 'wide', cell: v => volumeName(v.name)},
  {title: 'Health', cell: volumeHealth},
  {title: 'Space', kind: 'minor', cell: v => v.usage && fullness(v.usage.used_bytes, v.size_bytes, 'Space used in ' + v.name)},
  {title: 'Used', kind: 'number', cell: v => v.usage ? bytes(v.usage.used_bytes) : h('span', {title: v.problem}, none)},
  {title: 'Size', kind: 'number minor', cell: v => bytes(v.size_bytes)},
  {title: 'Files', kind: 'number minor', cell: v => v.usage ? whole(v.usage.files) : none},
  {title: 'Stripes × copies', kind: 'number minor', cell: v => `${v.stripes} × ${v.copies}`},
  {title: 'Snapshots', kind: 'number minor', cell: v => whole(v.snapshots)},
];

export function volumesPage() {
  return [
    heading('Volumes', 'Every node serves every volume.', createVolume()),
    panel('All volumes', {tools: filterBox('volumes', 'Filter by name')}, loaded(poll('volume list'), volumes => volumes.length > 0
      ? pagedTable('volumes', columns, volumes, {keyOf: v => v.id, textOf: v => v.name})
      : empty('volumes', 'There are no volumes', isAdmin() ? 'Create one, and this page gives you its mount command.' : 'An administrator can create one.'))),
  ];
}
