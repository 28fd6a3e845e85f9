//! A page's fenced blocks, headings and links.

use std::path::PathBuf;

pub struct Page {
    pub file: PathBuf,
    /// The blocks under each heading that has any.
    pub sections: Vec<Vec<Block>>,
    pub anchors: Vec<String>,
    /// Each with its line.
    pub links: Vec<(usize, String)>,
}

pub struct Block {
    pub line: usize,
    pub language: String,
    /// What follows the language on the fence.
    words: Vec<String>,
    pub text: String,
}

impl Block {
    pub fn has(&self, word: &str) -> bool {
        self.words.iter().any(|known| known == word)
    }

    pub fn file(&self) -> Option<&str> {
        self.words.iter().find_map(|word| word.strip_prefix("file="))
    }

    pub fn is_run(&self) -> bool {
        self.language == "console" && !self.has("unrun")
    }
}

impl Page {
    pub fn read(file: PathBuf) -> Page {
        let text = std::fs::read_to_string(&file).unwrap();
        Page::parse(file, &text)
    }

    pub fn parse(file: PathBuf, text: &str) -> Page {
        let mut page = Page { file, sections: Vec::new(), anchors: Vec::new(), links: Vec::new() };
        let (mut lines, mut blocks) = (text.lines().zip(1..), Vec::new());
        while let Some((whole, line)) = lines.next() {
            let start = whole.trim_start();
            let margin = &whole[..whole.len() - start.len()];
            let mut rest = lines.by_ref().map(|(text, _)| text.strip_prefix(margin).unwrap_or(text));
            if let Some(fence) = start.strip_prefix("```") {
                let mut words = fence.split_whitespace().map(str::to_owned);
                let text = rest.take_while(|text| *text != "```").flat_map(|text| [text, "\n"]).collect();
                blocks.push(Block {
                    line,
                    language: words.next().unwrap_or_default(),
                    words: words.collect(),
                    text,
                });
            } else if let Some(first) = start.strip_prefix("<!-- setup:") {
                let mut text = first.to_owned();
                while !text.ends_with("-->") {
                    text.extend(["\n", rest.next().expect("the comment has no end").trim_end()]);
                }
                blocks.push(Block {
                    line,
                    language: "setup".into(),
                    words: Vec::new(),
                    text: text.replace("-->", ""),
                });
            } else if whole.starts_with('#') {
                page.anchors.push(anchor(whole));
                page.sections.push(std::mem::take(&mut blocks));
            } else {
                let prose: String = whole.split('`').step_by(2).collect();
                let links = prose.split("](").skip(1).filter_map(|rest| rest.split_once(')'));
                page.links.extend(links.map(|(link, _)| (line, link.to_owned())));
            }
        }
        page.sections.push(blocks);
        page.sections.retain(|blocks| !blocks.is_empty());
        page
    }
}

/// As GitHub makes it.
fn anchor(heading: &str) -> String {
    let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    words.chars().filter(|letter| letter.is_alphanumeric() || "-_".contains(*letter)).collect()
}
