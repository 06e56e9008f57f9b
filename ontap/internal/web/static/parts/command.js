import {h} from '../lib/dom.js';
import {notify} from './notice.js';
import {button} from './panel.js';

// command shows a line for a terminal, with a button that copies it.
export function command(text, what) {
  const copy = async event => {
    const code = event.currentTarget.previousSibling;
    try {
      await navigator.clipboard.writeText(text);
      notify(`Copied ${what}.`);
    } catch { // the browser forbids it
      getSelection().selectAllChildren(code);
      notify(`Selected ${what}. Copy it with the keyboard.`);
    }
  };
  return h('div.command', h('code', text), button('Copy', copy, {'symbol': 'copy', 'kind': 'small', 'aria-label': 'Copy ' + what}));
}
