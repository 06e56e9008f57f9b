// What the event log and the audit log share.

import {h} from '../lib/dom.js';
import {whole} from '../lib/format.js';
import {empty, loaded} from './panel.js';
import {pagedTable} from './table.js';

export const logLimit = 500;

// logView shows a poll of records that come oldest first. The older ones are left to a command.
export function logView(id, polled, columns, textOf, command) {
  return loaded(polled, records => records.length === 0 ? empty(id, 'Nothing is recorded') : [
    pagedTable(id, columns, records.toReversed(), {keyOf: record => record.id, textOf}),
    records.length === logLimit && h('footer.pager', h('span', `These are the last ${whole(logLimit)}. `, h('code', 'sheaf ' + command), ' reaches further back.')),
  ]);
}
