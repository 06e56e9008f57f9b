import {h} from '../lib/dom.js';
import {bytes, count, none, percent, sum, whole} from '../lib/format.js';
import {poll} from '../lib/polls.js';
import {traffic} from '../lib/traffic.js';
import {createVolume} from '../parts/actions.js';
import {busiest} from '../parts/busiest.js';
import {charts, timeSpans} from '../parts/charts.js';
import {health} from '../parts/health.js';
import {jobTable, unfinished} from '../parts/jobs.js';
import {heading, loaded, more, panel, stat} from '../parts/panel.js';
import {fullness} from '../parts/text.js';

export function overviewPage() {
  const live = traffic();
  const running = poll('job list').data?.filter(unfinished) ?? [];
  return [
    heading('Overview', null, timeSpans(), createVolume()),
    loaded(poll('cluster status'), status => [health(status), h('div.columns.four', figures(status))]),
    charts(live),
    h('div.columns.two',
      busiest('clients', live, {limit: 5, brief: true, tools: more('#/activity', 'All activity')}),
      busiest('files', live, {limit: 5, brief: true})),
    running.length > 0 && panel('Unfinished jobs', {tools: more('#/jobs', 'All jobs')}, jobTable(running.slice(0, 5))),
  ];
}

function figures({nodes, volumes, copies}) {
  const [used, size] = [sum(nodes, n => n.used_bytes), sum(nodes, n => n.size_bytes)];
  const down = nodes.filter(n => !n.up);
  const allCopies = sum(Object.values(copies), n => n);
  const others = Object.entries(copies).filter(([state, n]) => state !== 'current' && n > 0);
  const list = poll('volume list', {}, {seconds: 10, version: `${volumes} ${copies.current}`}).data;
  const usage = of => sum(list, v => v.usage?.[of] ?? 0);
  const outOf = (n, all) => [whole(n), h('small', ' of ' + whole(all))];
  return [
    stat('Capacity', size > 0 ? [bytes(used), h('small', ' of ' + bytes(size))] : none,
      size > 0 && (down.length > 0 ? 'On nodes that are up' : `${percent(used / size)} used, ${bytes(sum(nodes, n => n.free_bytes))} free`),
      fullness(used, size, 'Disks used')),
    stat('Nodes up', outOf(nodes.length - down.length, nodes.length),
      down.length > 0 ? 'No answer from ' + down.map(n => n.name).join(', ') : 'Every node answers',
      pips(nodes.map(n => n.up ? 'good' : 'critical'))),
    stat('Volumes', whole(volumes), list && (ailing(list) || `${bytes(usage('used_bytes'))} in ${count(usage('files'), 'file')}`),
      pips(list?.map(v => ({ok: 'good', degraded: 'warning'})[v.health] ?? 'critical') ?? [])),
    stat('Copies current', outOf(copies.current ?? 0, allCopies),
      others.map(([state, n]) => `${whole(n)} ${state}`).join(', ') || (allCopies > 0 ? 'None is behind' : 'There are none yet'),
      pips(Array.from({length: allCopies}, (_, i) => i < copies.current ? 'good' : 'warning'))),
  ];
}

function ailing(volumes) {
  const groups = Map.groupBy(volumes.filter(v => v.health !== 'ok'), v => v.health);
  return [...groups].map(([health, group]) => `${whole(group.length)} ${health}`).join(', ');
}

const maxPips = 40;

// pips repeats a figure as a row of marks. Where they do not all fit, the good ones give way.
function pips(tones) {
  const sorted = [...tones.filter(tone => tone === 'good'), ...tones.filter(tone => tone !== 'good')];
  return h('span.pips', {'aria-hidden': 'true'}, sorted.slice(-maxPips).map(tone => h('span', {class: tone})));
}
