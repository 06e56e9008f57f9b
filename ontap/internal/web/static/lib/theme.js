// The page is light or dark with the system, unless the user has chosen the other.

import {redraw} from './redraw.js';

const stored = 'sheaf.theme';
const system = matchMedia('(prefers-color-scheme: dark)');
const systemTheme = () => system.matches ? 'dark' : 'light';

export const otherTheme = () => (localStorage.getItem(stored) ?? systemTheme()) === 'dark' ? 'light' : 'dark';

export function switchTheme() {
  if (otherTheme() === systemTheme()) localStorage.removeItem(stored);
  else localStorage.setItem(stored, otherTheme());
  apply();
  redraw();
}

function apply() {
  document.documentElement.dataset.theme = localStorage.getItem(stored) ?? '';
}

system.addEventListener('change', redraw);
apply();
