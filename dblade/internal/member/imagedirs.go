package member

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// listImages is ReadDir for cf.Page.Images. A uniquifier is the log index of a file's
// creation, so the images from before it are passed over without being opened.
func (m *Member) listImages(c *cf.Call, dir cf.FileID, page cf.Page, res *cf.Listing) error {
	limit := min(page.Budget/max(page.EntryCost, 1), cf.MaxImages)
	err := m.viewFile(c, dir, &res.Dir, func(r *wafl.Reader, _ wafl.Inode) error {
		res.Entries, res.Names, res.EOF = res.Entries[:0], res.Names[:0], true
		var table wafl.Inode
		if err := r.Inode(imagesInode, &table); err != nil || page.After >= uint64(cf.MaxSnapshotID) {
			return err
		}
		return r.Scan(&table, page.After+1, uint64(cf.MaxSnapshotID), func(id uint64, index []byte) bool {
			if le.Uint64(index) < dir.Uniquifier {
				return true
			}
			if res.EOF = len(res.Entries) < limit; res.EOF {
				res.Entries = append(res.Entries, cf.Entry{Cookie: id})
			}
			return res.EOF
		})
	})
	if err != nil {
		return err
	}
	inImage := *c
	for i := range res.Entries {
		entry := &res.Entries[i]
		inImage.Snapshot = cf.SnapshotID(entry.Cookie)
		if err := m.GetAttr(&inImage, dir, &entry.Attr); err != nil && !errors.Is(err, cf.ErrStale) && !errors.Is(err, cf.ErrLabel) {
			return err
		}
	}
	return nil
}
