// What surrounds every page: the navigation, who is signed in, and whether the node answers.

import {h} from '../lib/dom.js';
import {capital, count} from '../lib/format.js';
import {poll} from '../lib/polls.js';
import {session, signOut} from '../lib/session.js';
import {otherTheme, switchTheme} from '../lib/theme.js';
import {traffic} from '../lib/traffic.js';
import {icon} from './icon.js';
import {button} from './panel.js';
import {name} from './text.js';

export const brand = () => h('span.brand', h('img', {src: 'logo.svg', alt: '', width: 30, height: 30}), 'Sheaf');

export function frame(pages, current, content) {
  traffic(); // the charts have no gap after a look at another page
  const link = page => h('a', {'href': '#/' + page.id, 'aria-current': page === current && 'page'}, icon(page.id), page.title);
  const tool = (label, symbol, onclick) => button(null, onclick, {symbol, 'title': label, 'aria-label': label});
  return h('div.frame',
    button('Skip to the page', () => document.querySelector('main').focus(), {kind: 'skip'}),
    h('aside',
      brand(),
      cluster(poll('cluster status')),
      h('nav', {'aria-label': 'Pages'}, pages.map(link)),
      h('div.account',
        h('div', name(session.caller.name), h('small', session.caller.role)),
        tool(`Switch to the ${otherTheme()} theme`, otherTheme(), switchTheme),
        tool('Sign out', 'leave', () => signOut()))),
    h('main', {tabindex: -1},
      session.unreachable && h('div.callout.critical.away', {role: 'alert'}, icon('critical'), h('div',
        h('strong', session.refusal ? capital(session.refusal) + '.' : `The node at ${location.host} does not answer.`),
        ' What you see is out of date. The page keeps trying; every other node serves it too.')),
      h('div.page', {key: location.hash, class: session.unreachable && 'stale'}, content)));
}

function cluster({data: status, error}) {
  const [tone, words] = verdict(status, error);
  return h('a.cluster', {href: '#/overview'}, name(status?.cluster || 'Cluster'), h('small', {class: tone}, icon(tone), words));
}

function verdict(status, error) {
  if (session.unreachable || error) return ['critical', 'No answer'];
  if (!status) return ['idle', 'Asking…'];
  if (status.problems.length > 0) return ['critical', count(status.problems.length, 'problem')];
  if (status.warnings.length > 0) return ['warning', count(status.warnings.length, 'warning')];
  return ['good', 'Healthy'];
}
