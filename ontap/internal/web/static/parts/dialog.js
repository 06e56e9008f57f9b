// The one dialog, in which every change is made and its error is shown.

import {h, render} from '../lib/dom.js';
import {refresh} from '../lib/polls.js';
import {run, session} from '../lib/session.js';
import {notify} from './notice.js';
import {button, complaint, loading} from './panel.js';
import {prose} from './text.js';

const dialog = document.getElementById('dialog');
let current = null;

// ask shows a form. Its submit gets the fields by name, and returns what to tell the user.
export function ask({title, body, verb, danger, submit}) {
  current = {title, body, verb, danger, submit};
  render(dialog); // nothing typed into the last one stays
  draw();
  if (!dialog.open) dialog.showModal();
  return current;
}

// confirm sends a command that asks first, and shows the server's own question.
export async function confirm({title, verb, command, request, done}) {
  const submit = async () => done(await run(command, {...request, yes: true}));
  const form = ask({title, body: loading(), danger: true, submit});
  try {
    finish(form, done(await run(command, request)));
  } catch (error) {
    Object.assign(form, error.code === 'unconfirmed' ? {verb, body: h('p.question', prose(error.message))} : {body: null, error: error.message});
    draw();
  }
}

function draw() {
  const form = current;
  const onsubmit = event => {
    event.preventDefault();
    if (form.verb && !form.busy) send(form, Object.fromEntries(new FormData(event.target)));
  };
  render(dialog, h('form', {onsubmit},
    h('h2', {id: 'dialog-title'}, form.title),
    [form.body],
    form.error && complaint(form.error),
    h('footer',
      button(form.verb && !form.busy ? 'Cancel' : 'Close', () => dialog.close()),
      form.verb && h('button', {'class': form.danger ? 'danger' : 'primary', 'aria-disabled': String(Boolean(form.busy))}, form.busy ? 'Working…' : form.verb))));
}

async function send(form, fields) {
  Object.assign(form, {busy: true, error: null});
  draw();
  try {
    finish(form, await form.submit(fields));
  } catch (error) {
    if (!session.caller) return;
    const doubt = error.code === 'unreachable' ? '\nThe change may or may not have been made.' : '';
    Object.assign(form, {busy: false, error: error.message + doubt});
    if (current !== form || !dialog.open) ask({title: form.title}).error = form.error; // it was closed meanwhile
    draw();
  }
}

function finish(form, news) {
  if (current === form) dialog.close();
  notify(news);
  refresh();
}

export function field(label, hint, props) {
  const id = 'field-' + props.name;
  return h('div.field',
    h('label', {for: id}, label),
    h('input', {id, 'type': 'text', 'autocomplete': 'off', 'autocapitalize': 'off', 'spellcheck': 'false', 'aria-describedby': id + '-hint', ...props}),
    h('small', {id: id + '-hint'}, hint));
}

export const checkbox = (label, name) => h('label.check', h('input', {type: 'checkbox', name}), label);

addEventListener('signout', () => dialog.close());
