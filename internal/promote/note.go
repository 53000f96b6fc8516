package promote

import (
	"encoding/json"
	"errors"
	"net/url"
	"os"
	"path/filepath"
)

// note is what an unfinished promotion has made the servers forget. It spares a
// second run some flags, but the servers' own state decides what is left to do.
type note struct {
	// Psyncds begins with the replica's own.
	Psyncds []string `json:"psyncds"`
	// Upstreams has, by psyncd, the address that it followed.
	Upstreams map[string]string `json:"upstreams"`
	// Backlog is the replica's repl-backlog-size before it was raised.
	Backlog string `json:"backlog,omitempty"`
}

// notePath goes by the replica's run id, so that a note never outlives the process that it is about.
func (p *promotion) notePath() string {
	return filepath.Join(p.NoteDir, "promote-"+url.PathEscape(p.replica.runID())+".json")
}

func (p *promotion) readNote() {
	if p.NoteDir != "" {
		if text, err := os.ReadFile(p.notePath()); err == nil && json.Unmarshal(text, &p.note) != nil {
			p.note = note{}
		}
	}
	if p.note.Upstreams == nil {
		p.note.Upstreams = map[string]string{}
	}
}

func (p *promotion) writeNote() error {
	if p.NoteDir == "" {
		return errors.New("there is no home folder")
	}
	text, err := json.Marshal(p.note)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(p.NoteDir, 0o700); err != nil {
		return err
	}
	draft := p.notePath() + ".new"
	if err := os.WriteFile(draft, text, 0o600); err != nil {
		return err
	}
	return os.Rename(draft, p.notePath())
}

func (p *promotion) removeNote() {
	if p.NoteDir != "" {
		_ = os.Remove(p.notePath()) // one that stays does no harm
	}
}
