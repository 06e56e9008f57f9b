import {h} from '../lib/dom.js';
import {activityLink, local} from '../lib/route.js';
import {traffic} from '../lib/traffic.js';
import {busiest} from '../parts/busiest.js';
import {charts, timeSpans} from '../parts/charts.js';
import {icon} from '../parts/icon.js';
import {choice, heading} from '../parts/panel.js';
import {name} from '../parts/text.js';

const orders = [['ops', 'Operations'], ['bytes', 'Bytes'], ['latency', 'Latency'], ['errors', 'Errors']];

export function activityPage({query}) {
  const filter = Object.fromEntries(['volume', 'client'].filter(key => query.get(key)).map(key => [key, query.get(key)]));
  const live = traffic(filter);
  const order = local('order', {by: 'ops'});
  const ranked = order.by === 'ops' ? live : {...traffic({...filter, ...order}), filter}; // the charts keep their history
  const sorting = choice('Order of the tables', orders, order.by, by => order.by = by);
  const chip = ([key, value]) => h('a.chip', {'href': activityLink({...filter, [key]: null}), 'aria-label': `Show more than ${key} ${value}`},
    key, name(value), icon('close'));
  return [
    heading('Activity', 'What clients ask of all nodes. Choose a client or a volume to see only its share.', Object.entries(filter).map(chip), timeSpans()),
    charts(live),
    ['clients', 'volumes', 'files', 'operations', 'nodes'].map(view => busiest(view, ranked, {tools: view === 'clients' && sorting})),
  ];
}
