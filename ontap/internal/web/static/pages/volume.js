import {h} from '../lib/dom.js';
import {bytes, count, none, percent, relative, whole} from '../lib/format.js';
import {poll} from '../lib/polls.js';
import {activityLink} from '../lib/route.js';
import {traffic} from '../lib/traffic.js';
import {takeSnapshot} from '../parts/actions.js';
import {charts, timeSpans} from '../parts/charts.js';
import {exportRules} from '../parts/exports.js';
import {problems, volumeHealth} from '../parts/health.js';
import {mounting} from '../parts/mount.js';
import {heading, loaded, more, stat} from '../parts/panel.js';
import {placement} from '../parts/placement.js';
import {snapshots} from '../parts/snapshots.js';
import {fullness, name, volumeName, when} from '../parts/text.js';

export function volumePage(volume) {
  const shown = poll('volume show', {volume});
  const status = poll('cluster status').data;
  const v = shown.data;
  return [
    heading([h('a.crumb', {href: '#/volumes'}, 'Volumes'), name(volume), v && volumeHealth(v)], v && origin(v), v && takeSnapshot(volume)),
    loaded(shown, () => [
      status && problems('Problems', problemsOf(v, status)),
      h('div.columns.four', figures(v)),
      h('div.columns.uneven', placement(v, status?.nodes ?? []), h('div.stack', mounting(v, status?.floating ?? []), exportRules(v))),
      snapshots(v),
      h('header.heading.minor', h('h2', 'Activity'), h('div.tools', more(activityLink({volume}), 'Its clients and files'), timeSpans())),
      charts(traffic({volume})),
    ]),
  ];
}

// problemsOf includes those of the nodes that hold its copies.
function problemsOf(v, status) {
  const holders = new Set(v.members.flatMap(member => member.copies.map(copy => copy.node)));
  return [...status.problems, ...status.warnings].filter(({kind, subject}) => /^(volume|schedule)_/.test(kind) ? subject === v.name : holders.has(subject));
}

function origin({created, origin}) {
  if (!origin) return ['Created ', when(created)];
  return ['Cloned ', when(created), ' from ', origin.volume ? volumeName(origin.volume) : 'a deleted volume', origin.snapshot && [' at snapshot ', name(origin.snapshot)]];
}

function figures({usage, size_bytes: size, ...v}) {
  return [
    stat('Used', [usage ? bytes(usage.used_bytes) : none, h('small', ' of ' + bytes(size))],
      usage ? `${percent(usage.used_bytes / size)} used, ${bytes(usage.free_bytes)} free` : v.problem, usage && fullness(usage.used_bytes, size, 'Space used')),
    stat('Files', usage ? whole(usage.files) : none, 'Directories count too'),
    stat('Layout', [String(v.stripes), h('small', v.stripes === 1 ? ' stripe' : ' stripes')],
      `${bytes(v.stripe_width_bytes)} wide, ${count(v.copies, 'copy', 'copies')} of each`),
    stat('Snapshots kept', whole(v.snapshots), v.newest_snapshot ? 'Newest taken ' + relative(v.newest_snapshot.time) : 'Nothing to go back to'),
  ];
}
