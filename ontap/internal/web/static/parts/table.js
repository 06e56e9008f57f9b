import {h} from '../lib/dom.js';
import {whole} from '../lib/format.js';
import {redraw} from '../lib/redraw.js';
import {local} from '../lib/route.js';
import {button, empty} from './panel.js';

// A column is {title, cell, kind}. The kinds are number, wide (takes the spare room), wrap (prose,
// which may also be short), minor (left out on a phone) and actions.
export function table(columns, rows, keyOf) {
  const shown = columns.filter(Boolean);
  return h('div.scroll', h('table.list',
    h('thead', h('tr', shown.map(c => h('th', {scope: 'col', class: c.kind}, c.kind === 'actions' ? h('span.unseen', c.title) : c.title)))),
    h('tbody', rows.map(row => h('tr', {key: keyOf(row)}, shown.map(c => h('td', {class: c.kind}, [c.cell(row)])))))));
}

const listState = id => local('list ' + id, {filter: '', page: 0});

// filterBox narrows the pagedTable with the same id.
export function filterBox(id, label) {
  const state = listState(id);
  const oninput = event => {
    Object.assign(state, {filter: event.target.value, page: 0});
    redraw();
  };
  return h('input.filter', {'type': 'search', 'placeholder': label, 'aria-label': label, 'spellcheck': 'false', 'value': state.filter, oninput});
}

// pagedTable shows a long list a page at a time. The filter looks in textOf each row.
export function pagedTable(id, columns, rows, {keyOf, textOf, size = 25}) {
  const state = listState(id);
  const wanted = state.filter.trim().toLowerCase();
  const found = wanted ? rows.filter(row => textOf(row).toLowerCase().includes(wanted)) : rows;
  if (found.length === 0) return empty('search', 'Nothing matches', 'Shorten or clear the filter.');
  const last = Math.ceil(found.length / size) - 1;
  state.page = Math.min(state.page, last);
  const start = state.page * size;
  const page = found.slice(start, start + size);
  // A button that is really disabled would lose the focus.
  const turn = (label, to) => button(label, () => {
    state.page = to;
    redraw();
  }, {'kind': 'small', 'aria-disabled': String(to === state.page)});
  return [
    table(columns, page, keyOf),
    last > 0 && h('footer.pager',
      h('span', `${whole(start + 1)}–${whole(start + page.length)} of ${whole(found.length)}`),
      turn('First', 0), turn('Previous', Math.max(0, state.page - 1)), turn('Next', Math.min(last, state.page + 1)), turn('Last', last)),
  ];
}
