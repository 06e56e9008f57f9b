import {h} from '../lib/dom.js';
import {session, signIn} from '../lib/session.js';
import {command} from '../parts/command.js';
import {field} from '../parts/dialog.js';
import {brand} from '../parts/frame.js';
import {complaint, loading} from '../parts/panel.js';

export function signInPage() {
  const onsubmit = event => {
    event.preventDefault();
    signIn(event.target.elements.token.value.trim());
  };
  const greeting = session.token && !session.unreachable;
  return h('main.door', brand(), h('form.panel', {onsubmit},
    h('h1', 'Sign in'),
    field('Token', 'It is kept until you close this tab.', {name: 'token', type: 'password', required: true, autofocus: true}),
    session.complaint && complaint(session.complaint),
    session.unreachable && complaint(`The node at ${location.host} does not answer. The page keeps trying; every other node serves it too.`),
    greeting ? loading() : h('button.primary', 'Sign in'),
    h('footer', h('p', 'To get a token, run this on any node:'), command('sheaf token create NAME --role admin', 'the command'))));
}
