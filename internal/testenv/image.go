package testenv

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"
)

// imageDataDir is a volume, so the server's files are on a real file system
// and outlive a kill.
const imageDataDir = "/data"

var images memo[*kind, string]

// chooseImage returns the official image if it is here or can be pulled, and
// otherwise one made from this machine's binaries.
func (k *kind) chooseImage() (string, error) {
	if k.program != "" {
		return emptyImage()
	}
	return images.get(k, func() (string, error) {
		if haveImage(k.image) {
			return k.image, nil
		}
		pullErr := errors.New("TMD_TEST_NO_PULL is set")
		if v := os.Getenv("TMD_TEST_NO_PULL"); v == "" || v == "0" {
			ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
			defer cancel()
			if _, pullErr = output(exec.CommandContext(ctx, "docker", "pull", k.image)); pullErr == nil {
				return k.image, nil
			}
		}
		tag, err := k.buildImage()
		if err != nil {
			return "", fmt.Errorf("image %s was not pulled (%w), and none could be built: %w", k.image, pullErr, err)
		}
		return tag, nil
	})
}

func haveImage(tag string) bool {
	return exec.Command("docker", "image", "inspect", tag).Run() == nil
}

func (k *kind) buildImage() (string, error) {
	if runtime.GOOS != "linux" {
		return "", errors.New("that takes Linux binaries; set TMD_TEST_SERVERS=local to run without containers")
	}
	tpl, err := k.template()
	if err != nil {
		return "", err
	}
	tag := "tmd-testenv:" + tpl.key
	return tag, exclusively("image-"+tpl.key, func(string) error {
		if haveImage(tag) {
			return nil
		}
		root, err := rootFileSystem(tpl)
		if err != nil {
			return err
		}
		cmd := exec.Command("docker", "import",
			"--change", fmt.Sprintf("ENTRYPOINT [%q]", tpl.binary),
			"--change", fmt.Sprintf("USER %d:%[1]d", nobody),
			"--change", "VOLUME "+imageDataDir, "-", tag)
		cmd.Stdin = root
		_, err = output(cmd)
		return err
	})
}

var libraryPath = regexp.MustCompile(`(/\S+) \(0x`)

// rootFileSystem returns a tar archive of the binary, its libraries and files
// at their paths on this machine, and the seeded data directory.
func rootFileSystem(tpl template) (*bytes.Buffer, error) {
	libraries, _ := output(exec.Command("ldd", tpl.binary)) // It fails on a static binary, which needs none.
	paths := slices.Concat([]string{tpl.binary}, tpl.files)
	for _, match := range libraryPath.FindAllStringSubmatch(libraries, -1) {
		paths = append(paths, match[1])
	}
	var buf bytes.Buffer
	archive := tar.NewWriter(&buf)
	for _, path := range paths {
		if err := addTree(archive, path, path, 0o755); err != nil {
			return nil, err
		}
	}
	if err := addTree(archive, tpl.data, imageDataDir, 0o700); err != nil {
		return nil, err
	}
	return &buf, archive.Close()
}

// addTree copies a file or directory into the archive, following links.
func addTree(archive *tar.Writer, from, to string, mode fs.FileMode) error {
	info, err := os.Stat(from)
	if err != nil {
		return err
	}
	header := &tar.Header{Name: strings.TrimPrefix(to, "/"), Mode: int64(mode), Uid: nobody, Gid: nobody, ModTime: info.ModTime()}
	if !info.IsDir() {
		content, err := os.ReadFile(from)
		if err != nil {
			return err
		}
		header.Size = int64(len(content))
		if err := archive.WriteHeader(header); err != nil {
			return err
		}
		_, err = archive.Write(content)
		return err
	}
	header.Typeflag = tar.TypeDir
	if err := archive.WriteHeader(header); err != nil {
		return err
	}
	entries, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if err := addTree(archive, filepath.Join(from, e.Name()), filepath.Join(to, e.Name()), mode); err != nil {
			return err
		}
	}
	return nil
}
