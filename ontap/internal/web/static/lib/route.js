// The address after # says which page is shown: #/volumes/home, or #/activity?client=10.0.0.7.

export function route() {
  const [path, query] = location.hash.replace(/^#\/?/, '').split('?');
  const [page, name] = path.split('/'); // names of volumes need no escapes
  return {page: page || 'overview', name, query: new URLSearchParams(query)};
}

export const volumeLink = name => '#/volumes/' + encodeURIComponent(name);

export function activityLink(filter) {
  return '#/activity?' + new URLSearchParams(Object.entries(filter).filter(([, value]) => value));
}

// takeToken returns the token of a sign-in link, and puts the address without it in the link's place.
export function takeToken() {
  if (!location.hash.startsWith('#token=')) return null;
  const token = new URLSearchParams(location.hash.slice(1)).get('token');
  history.replaceState(null, '', location.pathname + '#/');
  return token;
}

let kept = new Map();

// local returns an object in which a view keeps such things as a filter, until the user leaves the page.
export function local(name, initial) {
  if (!kept.has(name)) kept.set(name, initial);
  return kept.get(name);
}

for (const event of ['hashchange', 'signout']) addEventListener(event, () => kept = new Map());
