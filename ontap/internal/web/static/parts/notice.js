import {h, render} from '../lib/dom.js';
import {icon} from './icon.js';
import {prose} from './text.js';

let timer;

// notify tells briefly of something that has worked. Errors are shown where they happen.
export function notify(text) {
  const place = document.getElementById('notice');
  render(place, h('div', icon('good'), h('div', prose(text))));
  clearTimeout(timer);
  timer = setTimeout(() => render(place), Math.max(5000, text.length * 80));
}
