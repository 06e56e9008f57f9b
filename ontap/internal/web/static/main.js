import {h, render, visible} from './lib/dom.js';
import {drawWith, redraw} from './lib/redraw.js';
import {settle} from './lib/rounds.js';
import {route, takeToken} from './lib/route.js';
import {session, signIn} from './lib/session.js';
import {activityPage} from './pages/activity.js';
import {auditPage} from './pages/audit.js';
import {eventsPage} from './pages/events.js';
import {jobsPage} from './pages/jobs.js';
import {nodesPage} from './pages/nodes.js';
import {overviewPage} from './pages/overview.js';
import {signInPage} from './pages/signin.js';
import {volumePage} from './pages/volume.js';
import {volumesPage} from './pages/volumes.js';
import {frame} from './parts/frame.js';
import {empty, heading} from './parts/panel.js';

const pages = [
  {id: 'overview', title: 'Overview', view: overviewPage},
  {id: 'volumes', title: 'Volumes', view: at => at.name ? volumePage(at.name) : volumesPage()},
  {id: 'activity', title: 'Activity', view: activityPage},
  {id: 'nodes', title: 'Nodes', view: nodesPage},
  {id: 'jobs', title: 'Jobs', view: jobsPage},
  {id: 'events', title: 'Events', view: eventsPage},
  {id: 'audit', title: 'Audit log', view: auditPage},
];

const missing = {
  title: 'No such page',
  view: () => [heading('No such page'), empty('search', 'There is nothing at this address', h('a', {href: '#/'}, 'Go to the overview'))],
};

function draw() {
  const at = route();
  const page = pages.find(p => p.id === at.page) ?? missing;
  const title = visible(`${session.caller ? at.name ?? page.title : 'Sign in'} · Sheaf`);
  if (document.title !== title) document.title = title;
  render(document.getElementById('app'), session.caller ? frame(pages, page, page.view(at)) : signInPage());
  settle();
}

function followLink() {
  const token = takeToken();
  if (token !== null) signIn(token);
}

addEventListener('hashchange', () => {
  followLink();
  scrollTo(0, 0);
  document.querySelector('main')?.focus({preventScroll: true}); // a screen reader starts again at the top
  redraw();
});
followLink();
drawWith(draw);
